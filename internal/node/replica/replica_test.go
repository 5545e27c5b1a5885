package replica

import (
	"bytes"
	"fmt"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store"
)

// Whole clusters of replicas are tested by the simulator. These tests talk to one.

const pipeline, share = 2, 400

// subject is member 0 of four, linked to peers that the test plays.
type subject struct {
	*Replica
	t        *testing.T
	store    store.Store
	sent     [largeCluster][]message.Message
	finished []*Submission
	serves   []Serve
	results  []Result
}

func newSubject(t *testing.T, rejoin bool, peerHeights ...uint64) *subject {
	return newSubjectOf(t, 4, rejoin, peerHeights...)
}

func newSubjectOf(t *testing.T, n int, rejoin bool, peerHeights ...uint64) *subject {
	b := &subject{t: t, store: store.NewMemory()}
	cfg := Config{Group: instance.Group{N: n}, Pipeline: pipeline, MaxTx: 100, BatchSize: 100, Share: share, KeyHorizon: 10, Rejoin: rejoin}
	var err error
	if b.Replica, err = New(cfg, b.store); err != nil {
		t.Fatal(err)
	}
	for i, height := range peerHeights {
		b.Up(i + 1)
		b.hear(i+1, status(height))
	}
	return b
}

func status(height uint64) message.Message {
	return message.Message{Kind: message.Status, Slot: logSlot(height)}
}

func vote(kind message.Kind, height uint64, round int) message.Message {
	return message.Message{Kind: kind, Slot: logSlot(height), Index: 3, Round: round, Bits: instance.OnlyZero}
}

// hear gives the replica messages, and runs it until it rests.
func (b *subject) hear(from int, msgs ...message.Message) {
	b.Receive(from, msgs)
	for run, _ := b.Tasks(); len(run) > 0; run, _ = b.Tasks() {
		for _, task := range run {
			task.Run()
			b.Done(task)
		}
	}
	if c := b.Flush(); c != nil {
		if err := b.store.Append(&c.Group); err != nil {
			b.t.Fatal(err)
		}
		b.finished, b.serves = append(b.finished, c.Finished...), append(b.serves, c.Serves...)
		b.results = append(b.results, c.Results...)
		for i, msgs := range c.Sends {
			b.sent[c.To[i]] = append(b.sent[c.To[i]], msgs...)
		}
		for _, chore := range c.Chores {
			chore.Run(b.store.Shelf(), b.store)
			b.Shelved(b.store.Shelf().List())
			b.ChoreDone(chore)
		}
		if len(c.Chores) > 0 {
			b.hear(from)
		}
	}
}

func (b *subject) count(peer int, kind message.Kind) int {
	return len(slices.DeleteFunc(slices.Clone(b.sent[peer]), func(m message.Message) bool { return m.Kind != kind }))
}

func (b *subject) faults(peer int, kind instance.FaultKind) uint64 {
	return b.Status().Peers[peer].Faults[kind]
}

func TestIdleReplicaStartsNoHeight(t *testing.T) {
	b := newSubject(t, false, 0, 0, 0)
	b.Tick(time.Hour)
	b.hear(1)
	if _, due := b.Deadline(); due || b.Status().Slots != 0 {
		t.Errorf("%+v", b.Status())
	}
}

func TestVotesBeyondTheWindowsAreBlamedAndTakeNoMemory(t *testing.T) {
	b := newSubject(t, false, 0, 0, 0)
	elsewhere := message.Message{Kind: message.Aux, Slot: message.Slot{Lane: message.LaneBit, Number: 9}, Round: 1, Bits: instance.Both}
	if b.hear(1, vote(message.Est, 2*pipeline+1, 1), elsewhere); b.Status().Slots != 0 || b.faults(1, OutsideWindow) != 1 {
		t.Errorf("%+v", b.Status())
	}
	if b.hear(2, vote(message.Est, 2*pipeline, RoundWindow), vote(message.Est, 1, RoundWindow+1)); b.faults(2, OutsideWindow) != 1 {
		t.Errorf("%+v", b.Status())
	}
}

func TestRoundsBeyondAPeersWindowAreSentWhenItMoves(t *testing.T) {
	b := newSubject(t, false, 0, 0, 0)
	far := func(m message.Message) bool { return m.Round == RoundWindow+1 }
	for _, m := range []message.Message{vote(message.Est, 1, 1), vote(message.Aux, 1, 1), vote(message.Est, 1, RoundWindow+1)} {
		b.hear(1, m)
		b.hear(2, m)
	}
	if !slices.ContainsFunc(b.sent[1], far) || slices.ContainsFunc(b.sent[3], far) {
		t.Fatal("the echo of a far round must go to the peers that accept it, and only to them")
	}
	if b.hear(3, vote(message.Aux, 1, 1)); !slices.ContainsFunc(b.sent[3], far) {
		t.Error("the echo was not sent when the peer's window moved")
	}
}

func TestPayloadCrossesALinkOncePerSession(t *testing.T) {
	b := newSubject(t, false, 0, 0, 0)
	b.submit("tx")
	if b.hear(1, status(1)); b.count(1, message.Init) != 2 { // the batch and the proposal
		t.Fatalf("sent %v", b.sent[1])
	}
	b.Down(1, nil)
	b.Up(1)
	if b.hear(1, status(0)); b.count(1, message.Init) != 4 || b.count(2, message.Init) != 2 {
		t.Errorf("sent %v", b.sent)
	}
}

func batchOf(tx string) *chain.Batch {
	payload := chain.EncodeBatch(1, chain.AppendTx(nil, "", []byte(tx)))
	batch, _ := chain.ParseBatch(payload, instance.Sum(payload))
	return batch
}

func newChain(n int, identity chain.Hash) *chain.State {
	return chain.NewState(chain.Rules{N: n, Share: share, KeyHorizon: 10, Pipeline: pipeline}, identity)
}

// extend makes a block that names something, and in which every batch holds tx.
func extend(s *chain.State, tx string, names ...chain.Name) *chain.Block {
	return s.Build([]*chain.Proposal{{Names: names}}, func(int, uint64) *chain.Batch { return batchOf(tx) })
}

func blockWith(tx string) *chain.Block {
	return extend(newChain(4, chain.Hash{}), tx, chain.Name{Member: 1})
}

func vouch(block *chain.Block) message.Message {
	return message.Message{Kind: message.Vouch, Slot: logSlot(block.Height), Digest: block.Hash}
}

// adopt has two peers vouch for the next block, and serve it.
func (b *subject) adopt(block *chain.Block) {
	b.hear(1, vouch(block))
	b.hear(2, vouch(block))
	b.wait(time.Second)
	b.hear(1, BlockMessages(block)...)
	b.hear(2, BlockMessages(block)...)
}

func (b *subject) wait(d time.Duration) {
	b.Tick(b.clock.now + d)
	b.hear(1)
}

func (b *subject) submit(txs ...string) *Submission {
	s := NewSubmission(len(txs), 0)
	for _, tx := range txs {
		s.Add("", []byte(tx))
	}
	b.Submit(s)
	b.hear(1)
	return s
}

func TestBlockIsAdoptedOnlyIfACorrectMemberVouches(t *testing.T) {
	b := newSubject(t, false, 1, 1, 1)
	truth, lie := blockWith("truth"), blockWith("lie")
	b.hear(3, append([]message.Message{vouch(lie), vouch(lie)}, BlockMessages(lie)...)...)
	b.hear(1, vouch(truth))
	if b.count(1, message.GetBlock)+b.count(3, message.GetBlock) > 0 {
		t.Fatal("it trusted one member")
	}
	b.hear(2, vouch(truth))
	if b.hear(1, BlockMessages(lie)...); b.faults(1, WrongBlock) != 1 || b.count(2, message.GetBlock) != 1 {
		t.Fatalf("it did not turn from a peer that serves a wrong block: %v", b.sent)
	}
	if b.hear(2, BlockMessages(truth)...); b.Status().Head != truth.Hash {
		t.Errorf("%+v", b.Status())
	}
}

func TestRejoiningMemberIsSilentUpToAFenceThatNoLiarSets(t *testing.T) {
	b := newSubject(t, true, 1<<63, 0)
	if b.hear(2, vote(message.Init, 1, 0)); b.Status().Fence < 1<<62 {
		t.Fatalf("the fence is %d, though the high claim may be the true one", b.Status().Fence)
	}
	b.Up(3)
	b.hear(3, status(1), vote(message.Init, 1, 0))
	if fence := b.Status().Fence; fence != 1+3*pipeline || b.count(3, message.Echo) > 0 || b.count(3, message.Join) == 0 {
		t.Errorf("fence %d, sent %v", fence, b.sent[3])
	}
}

func TestPoolHandsOutEachTransactionOnceInOrder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var p pool
		var want, got []byte
		counts := rapid.SliceOfN(rapid.IntRange(1, 5), 1, 10).Draw(t, "submissions")
		for _, count := range counts {
			s := NewSubmission(count, 0)
			for range count {
				tx := fmt.Append(nil, len(want))
				s.Add("", tx)
				want = chain.AppendTx(want, "", tx)
			}
			p.add(s)
		}
		finished := 0
		for p.head < p.tail {
			size := rapid.IntRange(0, 20).Draw(t, "size")
			runs, count := p.take(p.head, size)
			taken := slices.Concat(runs...)
			if count == 0 || count > 1 && len(taken) > size || p.bytesFrom(p.head) != len(want)-len(got) {
				t.Fatalf("took %d transactions of %d bytes for a batch of %d", count, len(taken), size)
			}
			got = append(got, taken...)
			finished += len(p.complete(make([]chain.Position, count)))
		}
		if !bytes.Equal(got, want) || finished != len(counts) {
			t.Fatalf("got %q in %d submissions, want %q", got, finished, want)
		}
	})
}

func TestGreedyPeerDoesNotCrowdOutAnothersRequest(t *testing.T) {
	b := newSubject(t, false, 1, 1, 0)
	b.adopt(blockWith("tx"))
	request := []message.Message{{Kind: message.GetBlock, Slot: logSlot(1)}}
	for range 2 {
		b.Receive(1, slices.Repeat(request, 10*MaxFetches))
		b.Receive(3, request)
		if serves := b.Flush().Serves; len(serves) != MaxFetches+1 || !slices.Contains(serves, Serve{Peer: 3, Height: 1}) {
			t.Fatalf("%d requests are served, the last %v", len(serves), serves[len(serves)-1])
		}
	}
}

func TestAValueOverTheLimitIsNotEchoed(t *testing.T) {
	b := newSubject(t, false, 0, 0, 0)
	slot, value := message.Slot{Lane: message.LaneRB}, make([]byte, b.cfg.MaxTx+1)
	b.Request(Request{Slot: slot, Sender: 1})
	b.hear(1, message.Message{Kind: message.Init, Slot: slot, Index: 1, Digest: instance.Sum(value), Payload: value})
	if b.count(2, message.Echo) != 0 || b.faults(1, instance.MalformedVote) != 1 {
		t.Errorf("sent %v", b.sent[2])
	}
}

// Members whose chains are of different lengths must run the same instances.
func TestExclusionTakesEffectOnePipelineLater(t *testing.T) {
	b, complaint := newSubject(t, false, 0, 0, 0), &chain.Proposal{Complaints: instance.Set{1 << 3}}
	b.adopt(newChain(4, chain.Hash{}).Build([]*chain.Proposal{1: complaint, 2: complaint}, nil))
	for k := 1; k <= 2; k++ {
		b.hear(k, vote(message.Aux, 1+pipeline, 1))
	}
	open := b.Status().Open
	if len(open) != pipeline || open[0].Instances[3].Decision != nil || open[1].Instances[3].Decision == nil {
		t.Errorf("%+v", open)
	}
}
