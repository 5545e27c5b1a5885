package client_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/dbft/dbft/client"
)

// This talks to the cluster that `cluster up ./demo` runs.
func Example() {
	c, err := client.New(client.Config{
		Nodes: []client.Node{
			{URL: "http://127.0.0.1:7400"}, {URL: "http://127.0.0.1:7401"},
			{URL: "http://127.0.0.1:7402"}, {URL: "http://127.0.0.1:7403"},
		},
		Faulty: 1, // believe only what two nodes say
	})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()

	receipt, err := c.Submit(ctx, []byte("hello"))
	if err != nil {
		log.Fatal(err)
	}
	for block, err := range c.Blocks(ctx, receipt.Height) {
		if err != nil {
			break
		}
		fmt.Printf("%d: %q\n", block.Height, block.Txs)
	}
}
