package faulty

import (
	"reflect"
	"slices"
	"testing"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/wire"
)

var flipped = map[instance.Bits]instance.Bits{
	instance.OnlyZero: instance.OnlyOne, instance.OnlyOne: instance.OnlyZero, instance.Both: instance.Both,
}

func TestByz1FlipsEveryBinaryValueAndNothingElse(t *testing.T) {
	a := adversary(4, 1, Flip)
	for _, m := range append(everyKind(), binaryVote(wire.Aux, 1, 1, instance.Both)) {
		want := Packet{From: 0, To: 1, Message: m}
		want.Message.Bits = flipped[m.Bits]
		if got := only(t, a.Sent(0, 1, m, nil)); !reflect.DeepEqual(got, want) {
			t.Errorf("%v: got %+v, want %+v", m.Kind, got, want)
		}
	}
}

func TestByz2SendsNothing(t *testing.T) {
	a := adversary(4, 1, Mute)
	for _, m := range everyKind() {
		if got := a.Burst(0, 1, a.Received(1, 0, m, a.Sent(0, 1, m, nil))); len(got) > 0 {
			t.Errorf("%v: sent %+v", m.Kind, got)
		}
	}
}

func TestByz3FlipsAndCoordinatesAtRandom(t *testing.T) {
	const n, heights = 4, 400
	a := adversary(n, 1, RandomCoordinator)
	ones, splits := 0, 0
	for h := range heights {
		var told instance.Bits
		for to := 1; to < n; to++ {
			bits := only(t, a.Sent(0, to, binaryVote(wire.Coord, h, 1, instance.OnlyOne), nil)).Message.Bits
			v, single := bits.Single()
			if !single {
				t.Fatalf("COORD carries %v", bits)
			}
			ones, told = ones+int(v), told|bits
			for _, kind := range []wire.Kind{wire.Est, wire.Aux} {
				if got := only(t, a.Sent(0, to, binaryVote(kind, h, 1, instance.OnlyOne), nil)).Message.Bits; got != instance.OnlyZero {
					t.Fatalf("%v{1} became %v", kind, got)
				}
			}
		}
		if told == instance.Both {
			splits++
		}
	}
	// Three fair coins give 600 ones, and differ 300 times.
	if ones < 520 || ones > 680 || splits < 250 || splits > 350 {
		t.Errorf("%d ones and %d split rounds are not what fair coins give", ones, splits)
	}
}

func TestByz4PlaysEachRoundAsTheAppendixSays(t *testing.T) {
	const n, faults = 10, 3
	a := adversary(n, faults, Coalition)
	for round := 1; round <= 2*n; round++ {
		parity := instance.Bit(round % 2)
		singledOut := 0
		for victim := faults; victim < n; victim++ {
			est := binaryVote(wire.Est, 1, round, instance.OnlyOne)
			got := map[wire.Kind][faults]instance.Bits{}
			for _, p := range a.Sent(victim, 0, est, nil)[1:] {
				if !p.Instant || p.To != victim || p.Message.Round != round {
					t.Fatalf("round %d, victim %d: %+v", round, victim, p)
				}
				senders := got[p.Message.Kind]
				senders[p.From] |= p.Message.Bits
				got[p.Message.Kind] = senders
			}
			all := func(bits instance.Bits) [faults]instance.Bits { return [...]instance.Bits{bits, bits, bits} }
			want := map[wire.Kind][faults]instance.Bits{wire.Est: all(instance.Both), wire.Aux: all(parity.Set())}
			if k := a.group.Coordinator(round); k < faults {
				var senders [faults]instance.Bits
				senders[k] = (1 - parity).Set()
				want[wire.Coord] = senders
			}
			if got[wire.Aux] == all((1 - parity).Set()) {
				want[wire.Aux] = got[wire.Aux]
				singledOut++
			}
			if !reflect.DeepEqual(got, want) {
				t.Errorf("round %d, victim %d: got %v, want %v", round, victim, got, want)
			}
			only(t, a.Sent(victim, 1, est, nil)) // the round is not played again for each copy
		}
		if singledOut != 1 {
			t.Errorf("round %d: %d nodes got the AUX against the parity, want one", round, singledOut)
		}
	}
}

func TestByz4SeesWhatCorrectNodesReceiveAndIsAheadOfTheFastPath(t *testing.T) {
	a := adversary(4, 1, Coalition)
	for name, packets := range map[string][]Packet{
		"an EST arrives": a.Received(2, 1, binaryVote(wire.Est, 1, 1, instance.OnlyOne), nil),
		"an ECHO leaves": a.Sent(1, 2, wire.Message{Kind: wire.Echo, Slot: height(2)}, nil),
	} {
		if p := only(t, ofKind(packets, wire.Coord)); p.To != 1 || p.Message.Bits != instance.OnlyZero {
			t.Errorf("when %s: %+v", name, p)
		}
	}
}

func TestByz4ReplacesItsOwnNodesBinaryVotesOnly(t *testing.T) {
	a := adversary(4, 1, Coalition)
	for _, m := range everyKind() {
		replaced := slices.Contains([]wire.Kind{wire.Est, wire.Coord, wire.Aux}, m.Kind)
		if got := a.Sent(0, 1, m, nil); replaced != (len(got) == 0) {
			t.Errorf("%v: sent %+v", m.Kind, got)
		}
	}
}
