package testnode

import (
	"fmt"
	"io"
	"strings"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/wire"
)

// diary is a child's network and application. It writes a line for each vote
// before that leaves, and one for each block. What is written outlives kill -9.
//
//	vote HEIGHT QUESTION ANSWER
//	block HEIGHT PARENT HASH
type diary struct {
	wire.Network
	wire.Endpoint
	out     io.Writer
	applied uint64
}

func (d *diary) Join(cfg wire.Config, h wire.Handler) (_ wire.Endpoint, err error) {
	d.Endpoint, err = d.Network.Join(cfg, h)
	return d, err
}

func (d *diary) Send(peer int, msgs []wire.Message) {
	var lines []byte
	for _, m := range msgs {
		switch m.Kind {
		case wire.Init, wire.Echo, wire.Ready:
			lines = fmt.Appendf(lines, "vote %d %v/%d %x\n", m.Slot.Number, m.Kind, m.Index, m.Digest[:8])
		case wire.Coord, wire.Aux:
			lines = fmt.Appendf(lines, "vote %d %v/%d/%d %d\n", m.Slot.Number, m.Kind, m.Index, m.Round, m.Bits)
		case wire.Est: // a member may send both values
			lines = fmt.Appendf(lines, "vote %d %v -\n", m.Slot.Number, m.Kind)
		}
	}
	if _, err := d.out.Write(lines); err != nil {
		panic(err)
	}
	d.Endpoint.Send(peer, msgs)
}

func (d *diary) Applied() uint64 { return d.applied }

func (d *diary) Apply(b *dbft.Block) error {
	_, err := fmt.Fprintf(d.out, "block %d %v %v\n", b.Height, b.Parent, b.Hash)
	return err
}

// history is the sum of one member's diaries.
type history struct {
	votes   map[question]string
	applied uint64
	head    string

	highestVote uint64
	// forgotten is the highest height of a vote from before a loss of data.
	forgotten uint64
	// repeated counts the votes that were sent again after a restart.
	repeated int
}

type question struct {
	height uint64
	name   string
}

// add reads the diary of one more life, which must agree with the earlier ones.
func (h *history) add(diary string) error {
	life := make(map[question]string)
	// An unfinished line is of something that did not happen.
	for line := range strings.Lines(diary[:strings.LastIndexByte(diary, '\n')+1]) {
		var kind, first, second string
		var height uint64
		_, err := fmt.Sscan(line, &kind, &height, &first, &second)
		switch {
		case err != nil:
		case kind == "block":
			err = h.addBlock(height, first, second)
		default:
			err = h.addVote(life, question{height, first}, second)
		}
		if err != nil {
			return fmt.Errorf("%q: %w", line, err)
		}
	}
	return nil
}

func (h *history) addBlock(height uint64, parent, hash string) error {
	if height != h.applied+1 || h.applied > 0 && parent != h.head {
		return fmt.Errorf("applied after block %d, %s", h.applied, h.head)
	}
	h.applied, h.head = height, hash
	return nil
}

func (h *history) addVote(life map[question]string, q question, answer string) error {
	earlier, voted := h.votes[q]
	switch {
	case voted && earlier != answer:
		return fmt.Errorf("conflicts with the earlier vote %s", earlier)
	case q.height <= h.forgotten:
		return fmt.Errorf("the node voted up to height %d before it lost its data", h.forgotten)
	case voted && life[q] == "":
		h.repeated++
	case h.votes == nil:
		h.votes = make(map[question]string)
	}
	h.votes[q], life[q], h.highestVote = answer, answer, max(h.highestVote, q.height)
	return nil
}
