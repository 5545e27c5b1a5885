package replica

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

// A step of the fuzzer is six bytes: who acts, the kind, the slot, the index, the
// round with the bits, and the payload. Any set of peers may say the same thing at
// once, since not even more than t liars may make a replica panic.
const (
	stepSize = 6
	allPeers = 0b111
)

var (
	fuzzKinds = []message.Kind{
		message.Init, message.Echo, message.Ready, message.Fetch, message.Answer, message.Est, message.Coord, message.Aux,
		message.Status, message.Starving, message.Vouch, message.GetBlock, message.Header, message.Part, message.Join, message.Retired,
		message.Refuse, message.Abstain, message.Skip, message.Got, 0, 255,
		message.Gone, message.GetSnapshot, message.Snapshot, message.Offers, message.Clock, message.State, message.OtherState, message.GetReach, message.Reach,
	}
	fuzzNumbers = []uint64{1, 2, 3, 4, 5, 6, 7, 0, chain.Closing(0), chain.Closing(0) + 1, SlotWindow, VouchWindow, VouchWindow + 1, 1 << 62, 1 << 63, math.MaxUint64 - 1, math.MaxUint64}
	fuzzIndexes = []int{0, 1, 2, 3, 4, -1, instance.MaxMembers}
	fuzzRounds  = []int{1, 2, 3, 4, 5, RoundWindow, RoundWindow + 1, 2 * RoundWindow, 0, -1, math.MaxInt}
)

// fuzzPayloads are batches and headers that fit the chain, that do not, and junk.
func fuzzPayloads() [][]byte {
	block := blockWith("tx")
	stranger, foreign := extend(newChain(8, chain.Hash{1}), "tx", chain.Name{Member: 7}), extend(newChain(4, chain.Hash{1}), "")
	return [][]byte{
		block.Batches[0].Payload, block.Encoded, foreign.Encoded, stranger.Encoded, nil, []byte("junk"),
		(&chain.Proposal{Names: []chain.Name{{Member: 1}}}).Encode(),
		(&chain.Proposal{Names: []chain.Name{{Member: 0, Last: 1}, {Member: 1, Last: chain.Closing(0)}}, Complaints: instance.Set{0b1111}}).Encode(),
		(&chain.Proposal{Anchor: block.Hash, Names: []chain.Name{{Member: 2, Last: math.MaxUint64}}}).Encode(),
		(&chain.Proposal{Complaints: instance.Set{1 << 20}}).Encode(),
		new(chain.Proposal).Encode(),
		append(make([]byte, len(chain.Hash{})+2), 1, 2, 'x'), // format 1
	}
}

func choose[T any](choices []T, b byte) T { return choices[int(b)%len(choices)] }

func fuzzMessage(step []byte, payloads [][]byte) message.Message {
	payload := choose(payloads, step[5])
	m := message.Message{
		Kind:  choose(fuzzKinds, step[1]),
		Slot:  message.Slot{Lane: message.Lane(step[2] >> 5), Number: choose(fuzzNumbers, step[2]&31)},
		Index: choose(fuzzIndexes, step[3]), Round: choose(fuzzRounds, step[4]>>2), Bits: instance.Bits(step[4] & 3),
		Digest: instance.Sum(payload),
	}
	if m.Kind.HasPayload() {
		m.Payload = payload
	}
	return m
}

// act is a step in which no peer speaks.
func (b *subject) act(step []byte, m message.Message) {
	switch peer := 1 + int(step[3]%3); step[1] % 4 {
	case 0:
		b.Tick(b.clock.now + time.Millisecond<<(step[4]%12))
	case 1:
		b.Down(peer, nil)
		b.Up(peer)
	case 2:
		s := NewSubmission(1, 0)
		s.Add("", step)
		b.Submit(s)
	default:
		if m.Slot.Lane > message.LaneLog && m.Slot.Lane <= message.LaneBV {
			b.Request(Request{Slot: m.Slot, Value: step, Bit: instance.Bit(step[4] & 1)})
		}
	}
}

func FuzzPeerInput(f *testing.F) {
	const batch = byte(message.LaneBatch<<5) | 7                        // number 0
	height := []byte{1, 0, batch, 1, 0, 0, allPeers, 2, batch, 1, 0, 0} // a batch is delivered, and every instance of height 1 decides 1
	for index := range byte(4) {
		height = append(height, allPeers, 0, 0, index, 0, 6, allPeers, 2, 0, index, 0, 6, allPeers, 4, 0, index, 0, 6, allPeers, 7, 0, index, 2, 0)
	}
	f.Add(height)
	f.Add([]byte{allPeers, 10, 0, 0, 0, 1, 1, 12, 0, 0, 0, 1, 1, 13, 0, 0, 0, 0}) // a block is fetched
	f.Add([]byte{allPeers, 10, 0, 0, 0, 2, 1, 12, 0, 0, 0, 2})                    // so is one of another chain
	for seed := range byte(32) {
		noise := make([]byte, 400*stepSize)
		_, _ = rand.NewChaCha8([32]byte{seed}).Read(noise)
		f.Add(append(slices.Clone(height[:int(seed%2)*len(height)]), noise...))
	}

	payloads := fuzzPayloads()
	f.Fuzz(func(t *testing.T, data []byte) {
		b := newSubject(t, len(data)%stepSize == 1, 0, 0, 0)
		for step := range slices.Chunk(data[:len(data)/stepSize*stepSize], stepSize) {
			m := fuzzMessage(step, payloads)
			if step[0]&allPeers == 0 {
				b.act(step, m)
			}
			for peer := 1; peer <= 3; peer++ {
				if step[0]>>(peer-1)&1 == 1 {
					b.Receive(peer, []message.Message{m})
				}
			}
			if b.hear(1); b.Err() != nil {
				return // t+1 liars can stop a replica
			}
			b.Applied(b.height())
			b.checkBounds()
		}
	})
}

func (b *subject) checkBounds() {
	heights := 0
	for id, s := range b.slots.byID {
		if id.Lane == message.LaneLog {
			heights++
		} else if !slices.Contains(b.agreements.lanes[id.Lane].slots, s) {
			b.t.Fatalf("a peer has started %v", id)
		}
		rounds := s.reach[0] + RoundWindow
		for k := range s.instances {
			if len(s.instances[k].bv) > rounds {
				b.t.Fatalf("%v holds %d rounds, and has reached %d", id, len(s.instances[k].bv), s.reach[0])
			}
		}
		// For each instance: INIT, ECHO and READY, and in each round two ESTs, COORD and AUX.
		if len(s.sent) > len(s.instances)*(3+4*rounds) {
			b.t.Fatalf("%v holds %d own votes", id, len(s.sent))
		}
	}
	if heights > 3*pipeline || len(b.catchUp.wanted) > VouchWindow || b.machines.backlog != 0 || b.Status().Broadcasts > 4*(pipeline+1)*int(b.rules.Window()+1) {
		b.t.Fatalf("%+v", b.Status())
	}
}

func TestBlockAgainstTheRulesStopsTheReplicaWithAnError(t *testing.T) {
	b := newSubject(t, false, 0, 0, 0)
	b.hear(1, vote(message.Echo, 1+pipeline, 0))
	b.adopt(extend(newChain(5, chain.Hash{}), "tx", chain.Name{Member: 4}))
	if b.Err() == nil || b.store.Height() != 0 || b.count(3, message.Vouch) > 0 {
		t.Errorf("error %v, stored height %d, sent %v", b.Err(), b.store.Height(), b.sent[3])
	}
}
