package release

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/simdisk"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store"
	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/wire"
)

// In a fixture the holder is ahead of the others, and the laggard is the member that
// is slow or has lost its data.
const holder, laggard = 0, 3

// answersFile holds a fixture's answers, beside the nodes' folders.
const answersFile = "answers.json"

// answers are what the nodes told their clients before they were killed.
type answers struct {
	Receipts  []receipt
	Decisions []decision
}

type receipt struct {
	Member    int
	Data, Key string
	dbft.Receipt
}

// fixture is the state in which a cluster was left.
type fixture struct {
	answers
	folders [members]folder
}

// folder is what a member's folder holds.
type folder struct {
	config dbft.Config
	blocks []*chain.Block
	votes  []wire.Message
	fence  uint64
}

// readFixture reads the nodes' folders that `cluster init` makes, and their answers.
func readFixture(t *testing.T, dir string) *fixture {
	f := new(fixture)
	content, err := os.ReadFile(filepath.Join(dir, answersFile))
	must(t, errors.Join(err, json.Unmarshal(content, &f.answers)))
	for i := range members {
		must(t, os.Chmod(filepath.Join(clusterfile.NodeDir(dir, i), clusterfile.KeyName), 0o600)) // unpacking loses the mode
		node, err := clusterfile.LoadNode(clusterfile.NodeDir(dir, i))
		must(t, err)
		f.folders[i] = readFolder(t, configOf(node))
	}
	return f
}

// readFolder opens a copy of a data folder, since opening repairs it.
func readFolder(t *testing.T, cfg dbft.Config) folder {
	owner, err := store.OpenReader(cfg.Dir)
	must(t, err)
	files, err := os.ReadDir(cfg.Dir)
	must(t, err)
	disk := simdisk.New(0)
	for _, file := range files {
		content, err := os.ReadFile(filepath.Join(cfg.Dir, file.Name()))
		must(t, err)
		disk.WriteFile(filepath.Join(cfg.Dir, file.Name()), content)
	}
	data, err := store.Open(cfg.Dir, store.Options{Identity: owner.Identity(), Self: owner.Self(), FS: disk})
	must(t, err)
	votes, marks := data.Recovered()
	f := folder{config: cfg, votes: votes, fence: marks.Fence}
	for height := range data.Height() {
		b, err := data.Block(height + 1)
		must(t, err)
		f.blocks = append(f.blocks, b)
	}
	return f
}

func (f folder) height() uint64 { return uint64(len(f.blocks)) }

// voted reports whether the folder holds a vote of a kind in a slot's instance, with just these bits.
func (f folder) voted(kind wire.Kind, slot wire.Slot, index int, bits instance.Bits) bool {
	return slices.ContainsFunc(f.votes, func(v wire.Message) bool {
		return v.Kind == kind && v.Slot == slot && v.Index == index && v.Round <= 1 && v.Bits == bits
	})
}

// proposed reports whether a member's proposal for a slot is on its disk.
func (f *fixture) proposed(member int, slot wire.Slot) bool {
	own := f.folders[member]
	return own.voted(wire.Init, slot, member, 0) ||
		slot.Lane == wire.LaneBit && slices.ContainsFunc(own.votes, func(v wire.Message) bool { return v.Slot == slot })
}

// unfinished returns the blocks that the holder alone has. The others must build them
// from their votes.
func (f *fixture) unfinished() []*chain.Block {
	others := max(f.folders[1].height(), f.folders[2].height(), f.folders[3].height())
	return f.folders[holder].blocks[min(others, f.folders[holder].height()):]
}

// A claim says something about a fixture's state, and checks it.
type claim struct {
	text  string
	holds func(*fixture) bool
}

// claims has what each fixture is for, by its name.
var claims = map[string][]claim{
	"single-holder": {oneHolder, rotated},
	"keyed":         {oneHolder, repeatWithinBlock, repeatOfEarlierBlock},
	"awaited":       {oneHolder, awaited},
	"out-of-turn":   {oneHolder, outOfTurn},
	"agreements":    {decidedByHolderAlone, undecided},
	"rejoin":        {fenceAhead},
	"rejoin-start":  {fenceUnknown},
}

var (
	oneHolder = claim{"the holder alone has the last block, and gave a receipt for it", func(f *fixture) bool {
		return len(f.unfinished()) > 0 && f.unfinished()[0].Height > dbft.DefaultPipeline &&
			slices.ContainsFunc(f.Receipts, func(r receipt) bool { return r.Member == holder && r.Height == f.folders[holder].height() })
	}}
	rotated = unfinishedBlock("has three batches or more, not in the order of their proposers", func(_ *fixture, b *chain.Block) bool {
		return len(b.Parts) >= 3 && !slices.IsSortedFunc(b.Parts, func(p, q chain.Part) int { return cmp.Compare(p.Proposer, q.Proposer) })
	})
	repeatWithinBlock    = unfinishedBlock("omits a keyed repeat of one of its own transactions", omitsRepeat(true))
	repeatOfEarlierBlock = unfinishedBlock("omits a keyed repeat of an earlier block's transaction", omitsRepeat(false))
	awaited              = unfinishedBlock("awaits a member", func(_ *fixture, b *chain.Block) bool { return b.Awaited.Len() > 0 })
	outOfTurn            = unfinishedBlock("leaves out a batch that was accepted and not empty", leavesOutLaggard)

	decidedByHolderAlone = inEveryLane("the holder alone has given out a decision", holder)
	undecided            = inEveryLane("nobody has given out a decision")

	fenceAhead = claim{"the laggard has fetched blocks, and its fence lies over a pipeline beyond the chain", func(f *fixture) bool {
		rejoining := f.folders[laggard]
		return rejoining.height() > 0 && rejoining.fence != store.FenceUnknown && rejoining.fence > f.folders[holder].height()+dbft.DefaultPipeline
	}}
	fenceUnknown = claim{"the laggard has lost a chain, and does not know its fence yet", func(f *fixture) bool {
		return f.folders[laggard].fence == store.FenceUnknown && f.folders[holder].height() > 0
	}}
)

// unmet returns the first of the claims that does not hold, or "".
func (f *fixture) unmet(claims []claim) string {
	for _, c := range claims {
		if !c.holds(f) {
			return c.text
		}
	}
	return ""
}

func unfinishedBlock(text string, holds func(*fixture, *chain.Block) bool) claim {
	return claim{"an unfinished block " + text, func(f *fixture) bool {
		return slices.ContainsFunc(f.unfinished(), func(b *chain.Block) bool { return holds(f, b) })
	}}
}

func omitsRepeat(withinBlock bool) func(*fixture, *chain.Block) bool {
	return func(_ *fixture, b *chain.Block) bool {
		kept := slices.Collect(b.Txs())
		for k, batch := range b.Batches {
			for i := range batch.Len() {
				if b.Parts[k].Omits(i) && withinBlock == slices.ContainsFunc(kept, func(tx []byte) bool { return bytes.Equal(tx, batch.Tx(i)) }) {
					return true
				}
			}
		}
		return false
	}
}

// leavesOutLaggard knows that a batch was accepted by every member's AUX for it.
func leavesOutLaggard(f *fixture, b *chain.Block) bool {
	slot := wire.Slot{Lane: wire.LaneLog, Number: b.Height}
	return !slices.ContainsFunc(b.Parts, func(p chain.Part) bool { return p.Proposer == laggard }) &&
		!slices.ContainsFunc(f.folders[:], func(m folder) bool { return !m.voted(wire.Aux, slot, laggard, instance.OnlyOne) }) &&
		slices.ContainsFunc(f.folders[laggard].votes, func(v wire.Message) bool {
			p, err := chain.ParseProposal(v.Payload, v.Digest, members)
			return v.Kind == wire.Init && v.Slot == slot && err == nil && p.Old.Len() > 0
		})
}

// inEveryLane claims a slot in which all members have voted, and just these have decided.
func inEveryLane(text string, deciders ...int) claim {
	return claim{"every lane has a slot in which " + text, func(f *fixture) bool {
		found := make(map[wire.Lane]bool)
		for slot, voters := range f.agreements() {
			var decided []int
			for _, d := range f.Decisions {
				if d.Slot == slot {
					decided = append(decided, d.Member)
				}
			}
			if voters.Len() == members && slices.Equal(decided, deciders) {
				found[slot.Lane] = true
			}
		}
		return len(found) == len(agreementLanes)
	}}
}

// agreements returns the slots outside the log, each with the members that have voted in it.
func (f *fixture) agreements() map[wire.Slot]instance.Set {
	slots := make(map[wire.Slot]instance.Set)
	for member, folder := range f.folders {
		for _, v := range folder.votes {
			if voters := slots[v.Slot]; v.Slot.Lane != wire.LaneLog && voters.Add(member) {
				slots[v.Slot] = voters
			}
		}
	}
	return slots
}
