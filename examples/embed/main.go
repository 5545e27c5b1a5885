// Embed starts four nodes, writes to the log at one, and reads it at another.
package main

import (
	"context"
	"fmt"
	"log"

	"github.com/dbft/dbft"
)

func main() {
	ctx := context.Background()
	cluster, err := dbft.StartLocal(ctx, 4) // across machines, each calls dbft.Start
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close()

	receipt, err := cluster.Nodes[0].Submit(ctx, []byte("alice pays bob 10"))
	if err != nil {
		log.Fatal(err)
	}

	// Every correct node has the same transaction at the same place.
	for block, err := range cluster.Nodes[3].Blocks(ctx, receipt.Height) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("node 3 reads: %s\n", block.Txs[receipt.Index])
		break
	}
}
