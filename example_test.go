package dbft_test

import (
	"context"
	"fmt"
	"log"
	"sync"

	"github.com/dbft/dbft"
)

func mustStart(n int) *dbft.Local {
	cluster, err := dbft.StartLocal(context.Background(), n)
	if err != nil {
		log.Fatal(err)
	}
	return cluster
}

func ExampleStart() {
	// A real cluster lists every member, and each makes its own key.
	key := dbft.GenerateKey()
	node, err := dbft.Start(context.Background(), dbft.Config{
		Members: []dbft.Member{{Address: "127.0.0.1:0", Key: key.Public()}},
		Key:     key,
		Valid:   func(tx []byte) bool { return len(tx) > 0 },
	})
	if err != nil {
		log.Fatal(err)
	}
	defer node.Close()

	_, err = node.Submit(context.Background(), nil)
	fmt.Println(err)
	// Output: transaction is not valid
}

func ExampleNode_Submit() {
	cluster := mustStart(4)
	defer cluster.Close()

	receipt, err := cluster.Nodes[0].Submit(context.Background(), []byte("hello"))
	if err != nil {
		log.Fatal(err)
	}
	block, err := cluster.Nodes[0].Block(receipt.Height)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s\n", block.Txs[receipt.Index])
	// Output: hello
}

func ExampleNode_Blocks() {
	ctx, cluster := context.Background(), mustStart(4)
	defer cluster.Close()

	if _, err := cluster.Nodes[0].Enqueue(ctx, dbft.Tx{Data: []byte("a")}, dbft.Tx{Data: []byte("b")}); err != nil {
		log.Fatal(err)
	}
	for block, err := range cluster.Nodes[3].Blocks(ctx, 1) {
		if err != nil {
			log.Fatal(err)
		}
		if len(block.Txs) > 0 {
			fmt.Printf("%s\n", block.Txs)
			break
		}
	}
	// Output: [a b]
}

func ExampleNode_Propose() {
	cluster := mustStart(4)
	defer cluster.Close()

	var members sync.WaitGroup
	for i, value := range []string{"w", "v", "v", "v"} {
		members.Go(func() {
			decision, err := cluster.Nodes[i].Propose(context.Background(), 1, []byte(value))
			fmt.Println(string(decision), err)
		})
	}
	members.Wait()
	// Output:
	// v <nil>
	// v <nil>
	// v <nil>
	// v <nil>
}
