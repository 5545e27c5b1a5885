package instance_test

import (
	"reflect"
	"testing"

	"github.com/dbft/dbft/instance"
)

const (
	zero = instance.OnlyZero
	one  = instance.OnlyOne
	both = instance.Both
)

func est(round int, bits instance.Bits) instance.Vote {
	return instance.Vote{Kind: instance.Est, Round: round, Bits: bits}
}

func aux(round int, bits instance.Bits) instance.Vote {
	return instance.Vote{Kind: instance.Aux, Round: round, Bits: bits}
}

func coord(round int, bits instance.Bits) instance.Vote {
	return instance.Vote{Kind: instance.Coord, Round: round, Bits: bits}
}

func carrying(kind instance.Kind, value string) instance.Vote {
	return instance.Vote{Kind: kind, Digest: instance.Sum([]byte(value)), Payload: []byte(value)}
}

func roundBit(round int, bit instance.Bit) instance.RoundBit {
	return instance.RoundBit{Round: round, Bit: bit}
}

type receiver interface {
	Receive(from int, vote instance.Vote, out *instance.Output)
}

// hear gives a machine the same vote from each sender, and returns all it put out.
func hear(machine receiver, vote instance.Vote, senders ...int) *instance.Output {
	var out instance.Output
	for _, from := range senders {
		machine.Receive(from, vote, &out)
	}
	return &out
}

// sent returns the sends of one kind.
func sent(out *instance.Output, kind instance.Kind) (sends []instance.Send) {
	for _, send := range out.Sends {
		if send.Vote.Kind == kind {
			sends = append(sends, send)
		}
	}
	return sends
}

func toAll(vote instance.Vote) []instance.Send {
	return []instance.Send{{To: instance.Everyone, Vote: vote}}
}

func blaming(member int, kind instance.FaultKind) *instance.Output {
	return &instance.Output{Faults: []instance.Fault{{Member: member, Kind: kind}}}
}

func nothing() *instance.Output { return &instance.Output{} }

func expect[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}
