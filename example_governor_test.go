package dbft_test

import (
	"context"
	"encoding/json"
	"fmt"
	"log"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/wire"
)

// board decides on the members. A transaction is a motion, and the last one stands.
// A real one checks signatures in Config.Check, and counts votes in Apply.
type board struct{ motion dbft.Change }

var _ dbft.Governor = (*board)(nil)

func (b *board) Applied() uint64 { return 0 }

func (b *board) Apply(block *dbft.Block) error {
	for _, tx := range block.Txs {
		var motion dbft.Change
		if json.Unmarshal(tx, &motion) == nil {
			b.motion = motion
		}
	}
	return nil
}

func (b *board) WantedChange() dbft.Change { return b.motion }

func ExampleGovernor() {
	ctx, network := context.Background(), wire.NewMemory()
	cluster, err := dbft.StartLocal(ctx, 4, func(_ int, cfg *dbft.Config) { cfg.App, cfg.Network = new(board), network })
	if err != nil {
		log.Fatal(err)
	}
	node := cluster.Nodes[0]
	var founders []dbft.Member
	for _, m := range node.Membership().Epoch.Members {
		founders = append(founders, m.Member)
	}

	key := dbft.GenerateKey()
	motion, _ := json.Marshal(dbft.Change{Add: dbft.Member{Address: "127.0.0.1:7004", Key: key.Public()}, Remove: founders[3].Key})
	if _, err := node.Submit(ctx, motion); err != nil {
		log.Fatal(err)
	}

	epoch, err := node.WaitEpoch(ctx, 1)
	if err != nil {
		log.Fatal(err)
	}
	newcomer, err := dbft.Start(ctx, dbft.Config{Members: founders, Invitation: &epoch, Key: key, App: new(board), Network: network})
	if err != nil {
		log.Fatal(err)
	}

	fmt.Println(newcomer.WaitReady(ctx), newcomer.Status().Self)
	<-cluster.Nodes[3].Done()
	fmt.Println(cluster.Nodes[3].Err())
	fmt.Println(newcomer.Close(), cluster.Close())
	// Output:
	// <nil> 4
	// node is closed: this member has been removed from the cluster
	// <nil> <nil>
}
