package sim

import (
	"bytes"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/dbft/dbft/internal/lab/faulty"
)

// Load is a client that gives a member one transaction at each interval.
type Load struct {
	Member             int
	From, Until, Every time.Duration
	Size               int
	// Backlog, unless it is 0, makes the client skip its turn while so many bytes
	// of the member's have no receipt, as a full pool would.
	Backlog int
}

func (w *world) offer(l Load) {
	if w.now >= l.Until {
		w.inputsDue--
		return
	}
	if n := w.nodes[l.Member][0]; l.Backlog == 0 || n.core != nil && n.unanswered < l.Backlog {
		in := Input{w.now, l.Member, []string{sized(fmt.Sprint("load", len(w.inputs)), l.Size)}}
		w.inputs = append(w.inputs, in)
		w.give(in)
	}
	w.after(l.Every, func() { w.offer(l) })
}

// sized names a transaction that is padded to size bytes.
func sized(name string, size int) string { return fmt.Sprintf("%s*%d", name, size) }

func sizeOf(name string) int {
	_, digits, _ := strings.Cut(strings.TrimSuffix(name, "'"), "*")
	size, _ := strconv.Atoi(digits) // 0 without padding
	return max(size, len(name))
}

func padded(name string) []byte {
	tx := make([]byte, sizeOf(name))
	copy(tx, name)
	return tx
}

func nameOf(tx []byte) string {
	name, _, _ := bytes.Cut(tx, []byte{0})
	return string(name)
}

// valid is the node's Valid. Its cost delays the task that has called it.
func (n *node) valid(tx []byte) bool {
	name := nameOf(tx)
	n.spent += n.Hosts[n.member].timeToJudge(name)
	if n.correct {
		n.check.judged(n.member, name)
	}
	return isValid(tx) || n.Members[n.member] == faulty.Loose
}

// freshKeys returns enough keyed transactions to fill the table of keys.
func (n *node) freshKeys() []string {
	txs := make([]string, n.keyHorizon())
	for i := range txs {
		txs[i] = fmt.Sprintf("key%d.%d.%d", n.member, n.keysMade, i)
	}
	n.keysMade++
	return txs
}
