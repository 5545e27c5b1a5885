package instance_test

import (
	"math"
	"reflect"
	"slices"
	"testing"

	"github.com/dbft/dbft/instance"
)

// machines are one member's machines for one instance, not wired together, so
// that the fuzzer chooses every event.
type machines struct {
	group  instance.Group
	rb     *instance.RB
	bv     *instance.BV
	binary *instance.Binary
}

func (m machines) clone() machines {
	return machines{m.group, m.rb.Clone(), m.bv.Clone(), m.binary.Clone()}
}

const eventSize = 4

// play decodes an event, and returns the output and the peer that the event came from.
func (m machines) play(event []byte) (out instance.Output, from int) {
	from = (m.group.Self + 1 + int(event[1])%(m.group.N-1)) % m.group.N
	rounds := []int{1, 1, 1, 2, 2, 3, 4, 5, 0, -1, math.MaxInt, math.MinInt}
	vote := carrying(instance.Kind(event[2]%10), string(rune('v'+event[3]%2)))
	vote.Bits, vote.Round = instance.Bits(event[2]/10%5), rounds[int(event[3]/2)%len(rounds)]
	bit, small := instance.Bit(event[2]%2), int(event[3]%12)
	events := []func(){
		func() { m.rb.Receive(from, vote, &out) },
		func() { m.bv.Receive(from, vote, &out) },
		func() { m.binary.Receive(from, vote, &out) },
		func() { m.rb.Broadcast(vote.Payload, &out) },
		func() { m.rb.Timeout(small, &out) },
		func() { m.rb.Reconnected(from, &out) },
		func() { m.bv.Broadcast(bit, &out) },
		func() { m.binary.Propose(bit, &out) },
		func() { m.binary.Accept(&out) },
		func() { m.binary.Deliver(roundBit(1+small/2, bit), &out) },
		func() { m.binary.Reached(small, &out) },
		func() { m.binary.Timeout(small, &out) },
	}
	events[int(event[0])%len(events)]()
	return out, from
}

// FuzzMachines gives the machines any events at all, as if every peer were faulty.
// They must not panic, vote twice, finish twice or blame a bystander, and a clone
// must behave like its original.
func FuzzMachines(f *testing.F) {
	f.Add(uint8(2), uint8(3), []byte{0, 0, 1, 0, 0, 0, 3, 0, 0, 1, 3, 0, 0, 2, 4, 0})   // RB delivers
	f.Add(uint8(2), uint8(3), []byte{0, 1, 2, 0, 0, 0, 3, 0, 0, 1, 3, 0, 0, 1, 5, 0})   // RB fetches
	f.Add(uint8(2), uint8(0), []byte{8, 0, 0, 0, 2, 0, 28, 0, 2, 1, 28, 0, 9, 0, 0, 0}) // Binary decides
	f.Add(uint8(2), uint8(1), []byte{1, 0, 16, 0, 1, 1, 16, 0, 4, 0, 0, 0})             // BV delivers
	f.Fuzz(func(t *testing.T, size, self uint8, script []byte) {
		g := instance.Group{N: 2 + int(size)%12}
		g.Self = int(self) % g.N
		m := machines{g, instance.NewRB(g, 0, 0), instance.NewBV(g, 1), instance.NewPsync(g, nil)}
		type ballot struct {
			kind  instance.Kind
			round int
			est   instance.Bits
		}
		cast := map[ballot]bool{}
		var decided, delivered bool
		for event := range slices.Chunk(script[:len(script)/eventSize*eventSize], eventSize) {
			fromClone, _ := m.clone().play(event)
			out, from := m.play(event)
			if !reflect.DeepEqual(out, fromClone) {
				t.Fatalf("a clone put out %+v, its original %+v", fromClone, out)
			}
			for _, fault := range out.Faults {
				expect(t, "the member blamed", fault.Member, from)
			}
			for _, send := range out.Sends {
				b := ballot{kind: send.Vote.Kind, round: send.Vote.Round}
				if b.kind == instance.Est {
					b.est = send.Vote.Bits
				}
				if send.To == g.Self || send.To == instance.Everyone && cast[b] {
					t.Fatalf("a second vote, or one to itself: %+v", send)
				}
				cast[b] = true
			}
			if decided && out.Decision != nil || delivered && out.Delivery != nil {
				t.Fatalf("a second result: %+v", out)
			}
			decided, delivered = decided || out.Decision != nil, delivered || out.Delivery != nil
		}
	})
}
