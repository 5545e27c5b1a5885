package release

// The command cannot run single agreements, so this file is also built inside the
// release's source, as a node that does. It must need no other file of this package.

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"strconv"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/wire"
)

const members = 4

var agreementLanes = []wire.Lane{wire.LaneQuorum, wire.LaneFirst, wire.LaneBit, wire.LaneRB}

// decision is what a single agreement returned at a member.
type decision struct {
	Member int
	Slot   wire.Slot
	Value  string
}

// proposal is a member's value for a slot, before or after the upgrade. The two differ.
func proposal(member int, slot wire.Slot, upgraded bool) string {
	if slot.Lane == wire.LaneBit { // unanimous in half of the slots, and two against two in the rest
		return strconv.FormatBool(slot.Number>>(member/2)&1 == 1 != upgraded)
	}
	return fmt.Sprintf("value of member %d, upgraded: %t", member, upgraded)
}

// agree makes the call that a slot's lane stands for.
func agree(ctx context.Context, node *dbft.Node, slot wire.Slot, value string) (string, error) {
	var decided []byte
	var err error
	switch slot.Lane {
	case wire.LaneQuorum:
		decided, err = node.Propose(ctx, slot.Number, []byte(value))
	case wire.LaneFirst:
		decided, err = node.ProposeFirst(ctx, slot.Number, []byte(value))
	case wire.LaneRB:
		decided, err = node.Broadcast(ctx, slot.Number, int(slot.Number%members), []byte(value))
	default:
		bit, err := node.ProposeBit(ctx, slot.Number, value == "true")
		return strconv.FormatBool(bit), err
	}
	return string(decided), err
}

func configOf(folder *clusterfile.Node) dbft.Config {
	cfg := folder.Cluster.Config()
	cfg.Key, cfg.Dir = folder.Key, folder.Path(clusterfile.DataName)
	return cfg
}

// runAgreements runs a new member's folder and prints a line once it is ready. Then it
// proposes in every lane for each slot number on stdin, and prints the decisions.
func runAgreements(dir, listen string) error {
	folder, err := clusterfile.LoadNode(dir)
	if err != nil {
		return err
	}
	cfg := configOf(folder)
	cfg.Listen = listen
	node, err := dbft.Start(context.Background(), cfg)
	if err != nil {
		return err
	}
	if err := os.Remove(folder.Path(clusterfile.FirstStartName)); err != nil {
		return err
	}
	for !node.Status().Ready {
		time.Sleep(time.Millisecond)
	}
	fmt.Println("ready")
	for {
		var number uint64
		if _, err := fmt.Scan(&number); err != nil {
			return err
		}
		for _, lane := range agreementLanes {
			go func() {
				slot := wire.Slot{Lane: lane, Number: number}
				if value, err := agree(context.Background(), node, slot, proposal(folder.Self, slot, false)); err == nil {
					_ = json.NewEncoder(os.Stdout).Encode(decision{folder.Self, slot, value}) // fails only if nobody listens
				}
			}()
		}
	}
}

func init() {
	if len(os.Args) == 5 && os.Args[1] == "agree" { // agree DIR --listen ADDRESS, like `cluster node`
		panic(runAgreements(os.Args[2], os.Args[4]))
	}
}
