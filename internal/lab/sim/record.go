package sim

import (
	"fmt"
	"slices"
	"strings"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/replica"
)

// record tells the recorder what a commit shows to a node's clients and operator.
func (n *node) record(c *replica.Commit) {
	if n.recorder == nil || !n.correct {
		return
	}
	for _, b := range c.Group.Blocks {
		var txs []string
		for tx := range b.Txs() {
			txs = append(txs, nameOf(tx))
		}
		text := fmt.Sprintf("block %d #%.6s: %s", b.Height, b.Hash, quoted(txs))
		n.recorder.Result(n.now, n.member, message.Slot{Number: b.Height}, text)
	}
	for _, result := range c.Results {
		n.recorder.Result(n.now, n.member, result.Slot, fmt.Sprintf("decided %q", decision(result)))
	}
	for _, f := range slices.Compact(slices.Clone(c.Faults)) {
		n.notef(n.member, "blames node %d: %s", f.Member, f.Kind)
	}
}

// decision returns a result in the form of an input.
func decision(r replica.Result) string {
	if bit, ok := r.Bits.Single(); ok {
		return fmt.Sprint(bit)
	}
	return string(r.Value)
}

func quoted(values []string) string {
	if len(values) == 0 {
		return "nothing"
	}
	return `"` + strings.Join(values, `", "`) + `"`
}

func listed(members instance.Set) string {
	var names []string
	for k := range members.All() {
		names = append(names, fmt.Sprint(k))
	}
	return strings.Join(names, ",")
}
