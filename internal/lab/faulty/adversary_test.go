package faulty

import (
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/wire"
)

func TestParse(t *testing.T) {
	for _, want := range Behaviors() {
		if got, err := Parse(string(want)); got != want || err != nil {
			t.Errorf("%s: %v, %v", want, got, err)
		}
	}
	if _, err := Parse("evil"); !errors.Is(err, ErrUnknown) || !strings.Contains(err.Error(), "random-coordinator") {
		t.Errorf("an unknown name gave %v", err)
	}
}

// exchange has every member send every kind of message to every other.
func exchange(b Behavior, seed uint64) (packets []Packet) {
	a := New(Config{Members: First(7, 2, b), Seed: seed, MaxTx: 64})
	for from := range 7 {
		for to := range 7 {
			if from == to {
				continue
			}
			for _, m := range everyKind() {
				packets = a.Received(from, to, m, a.Sent(from, to, m, packets))
			}
			packets = a.Burst(from, to, packets)
		}
	}
	return packets
}

func TestAdversaryIsDeterministicAndKeepsToItsOwnMembers(t *testing.T) {
	ofCorrect := func(packets []Packet) []Packet {
		return slices.DeleteFunc(packets, func(p Packet) bool { return p.From < 2 })
	}
	for _, b := range append(Behaviors(), FalseHeight, WrongBlocks, SlowBlocks, Greedy, Starving, Censoring, Splitting, Junk, EmptyBlocks, UnaskedBlocks, Holding) {
		packets := exchange(b, 1)
		if !reflect.DeepEqual(packets, exchange(b, 1)) {
			t.Errorf("%s: one seed gave two runs", b)
		}
		for _, p := range packets {
			// A link would end the session, and the node would never see the lie.
			if m := p.Message; m.Kind.HasPayload() && m.Digest != instance.Sum(m.Payload) || m.Round < 0 {
				t.Errorf("%s: %+v cannot cross a link", b, m)
			}
		}
		if !reflect.DeepEqual(ofCorrect(packets), ofCorrect(exchange(Correct, 1))) {
			t.Errorf("%s: the correct members' messages were changed or forged", b)
		}
	}
}

func TestEquivocatorProposesTwoValidBatchesAndItsAccomplicesBackBoth(t *testing.T) {
	a := adversary(7, 2, Equivocate)
	for lane, payload := range map[wire.Lane][]byte{
		wire.LaneBatch: chain.EncodeBatch(1, chain.AppendTx(nil, "", []byte("tx"))),
		wire.LaneLog:   new(chain.Proposal).Encode(),
	} {
		splits := 0
		for h := range 20 {
			digests := map[instance.Digest]bool{}
			for to := 2; to < 7; to++ {
				m := carrying(wire.Init, h, string(payload))
				m.Slot.Lane = lane
				packets := a.Sent(0, to, m, nil)
				init := only(t, ofKind(packets, wire.Init)).Message
				batch, err := chain.ParseBatch(init.Payload, init.Digest)
				isBatch := err == nil && batch.Len() == 1 && string(batch.Tx(0)) == "tx"
				if _, err := chain.ParseProposal(init.Payload, init.Digest, 7); isBatch != (lane == wire.LaneBatch) || !isBatch && err != nil {
					t.Fatalf("the payload in lane %v is %q", lane, init.Payload)
				}
				for _, kind := range []wire.Kind{wire.Echo, wire.Ready} {
					if votes := ofKind(packets, kind); len(votes) != 2 || votes[1].From != 1 || votes[1].Message.Digest != init.Digest {
						t.Fatalf("the %v votes are %+v", kind, votes)
					}
				}
				digests[init.Digest] = true
			}
			splits += len(digests) - 1
		}
		if splits < 15 {
			t.Errorf("only %d of 20 proposals split the cluster", splits)
		}
	}
}

func TestEquivocatorTellsPeersDifferentVotes(t *testing.T) {
	a := adversary(7, 2, Equivocate)
	for _, kind := range []wire.Kind{wire.Echo, wire.Ready, wire.Est, wire.Coord, wire.Aux} {
		splits, doubles := 0, 0
		for h := range 20 {
			m := wire.Message{Kind: kind, Slot: height(h), Index: 3}
			if isBinaryVote(kind) {
				m.Round, m.Bits = 1, instance.OnlyOne
			}
			told := map[[2]byte]bool{}
			for to := 2; to < 7; to++ {
				packets := a.Sent(0, to, m, nil)
				told[[2]byte{byte(packets[0].Message.Bits), packets[0].Message.Digest[0]}] = true
				doubles += len(packets) - 1
			}
			splits += min(len(told)-1, 1)
		}
		if splits < 15 || doubles == 0 {
			t.Errorf("%v: %d of 20 split the cluster, and %d were sent twice", kind, splits, doubles)
		}
	}
}

func TestWithholderReachesJustAQuorumOfEchoesAndAnswersNoFetch(t *testing.T) {
	for n := 4; n <= 13; n++ {
		g := instance.Group{N: n}
		a := adversary(n, g.T(), Withhold)
		for h := range 10 {
			holders := 1
			for to := 1; to < n; to++ {
				holders += len(a.Sent(0, to, carrying(wire.Init, h, "batch"), nil))
			}
			if holders != g.EchoQuorum() || holders == n {
				t.Errorf("n=%d: %d members hold the payload, want %d", n, holders, g.EchoQuorum())
			}
		}
		if got := a.Sent(0, n-1, carrying(wire.Answer, 1, "batch"), nil); len(got) > 0 {
			t.Errorf("n=%d: answered %+v", n, got)
		}
	}
}

func TestLateFindsTheLastMomentAndDelaysOnlyItsProposal(t *testing.T) {
	for _, deadline := range []time.Duration{time.Millisecond, 300 * time.Millisecond} {
		a := adversary(4, 1, Late)
		for h := range 60 {
			hold := only(t, a.Sent(0, 1, carrying(wire.Init, h, "batch"), nil)).After
			if h >= 40 && (hold < deadline*3/4 || hold > deadline*5/4) {
				t.Fatalf("proposal %d is held for %v when the others wait %v", h, hold, deadline)
			}
			verdict := binaryVote(wire.Aux, h, 1, instance.OnlyOne)
			if hold > deadline {
				verdict = binaryVote(wire.Est, h, 1, instance.OnlyZero)
			}
			a.Received(1, 0, verdict, nil)
			if p := only(t, a.Sent(0, 1, wire.Message{Kind: wire.Echo, Slot: height(h), Index: 2}, nil)); p.After != 0 {
				t.Fatalf("another member's ECHO is held for %v", p.After)
			}
		}
	}
}

func TestFloodVotesNearAndFarAndStillTakesPart(t *testing.T) {
	a := adversary(4, 1, Flood)
	vote := binaryVote(wire.Aux, 1, 1, instance.OnlyOne)
	packets := a.Sent(0, 1, vote, nil)
	if len(packets) < 2 || !reflect.DeepEqual(packets[0].Message, vote) {
		t.Fatalf("a vote became %+v", packets)
	}
	packets = a.Burst(0, 1, a.Burst(0, 1, nil))
	for name, wanted := range map[string]func(wire.Message) bool{
		"a near height": func(m wire.Message) bool { return m.Slot.Number > 1 && m.Slot.Number < 8 },
		"a far height":  func(m wire.Message) bool { return m.Slot.Number > 1<<20 },
		"a near round":  func(m wire.Message) bool { return m.Slot == height(1) && m.Round > 1 && m.Round < 8 },
		"a far round":   func(m wire.Message) bool { return m.Slot == height(1) && m.Round > 1000 },
		"another lane":  func(m wire.Message) bool { return m.Slot.Lane != wire.LaneLog },
		"a payload":     func(m wire.Message) bool { return len(m.Payload) == floodPayload },
	} {
		if !slices.ContainsFunc(packets, func(p Packet) bool { return wanted(p.Message) }) {
			t.Errorf("no vote for %s", name)
		}
	}
}

func TestCatchUpLiars(t *testing.T) {
	status := wire.Message{Kind: wire.Status, Slot: height(5)}
	vouch := wire.Message{Kind: wire.Vouch, Slot: height(5), Digest: instance.Digest{1}}
	part := carrying(wire.Part, 5, "batch")
	send := func(b Behavior, m wire.Message) Packet { return adversary(4, 1, b).Sent(0, 1, m, nil)[0] }

	if got := send(FalseHeight, status).Message.Slot.Number; got <= 5 {
		t.Errorf("false-height claims %d at height 5", got)
	}
	if send(FalseHeight, vouch).Message.Digest == vouch.Digest || send(WrongBlocks, vouch).Message.Digest != vouch.Digest {
		t.Error("false-height must vouch falsely, and wrong-blocks truly")
	}
	if got := send(WrongBlocks, part).Message; got.Digest == part.Digest || string(part.Payload) != "batch" {
		t.Errorf("wrong-blocks serves %q and keeps %q", got.Payload, part.Payload)
	}
	if send(SlowBlocks, part).After < time.Second || send(SlowBlocks, carrying(wire.Header, 5, "header")).After > 0 {
		t.Error("slow-blocks must send headers at once, and batches late")
	}
	if send(Starving, status).Message.Kind != wire.Starving || len(adversary(4, 1, Starving).Sent(0, 1, carrying(wire.Init, 6, "batch"), nil)) > 0 {
		t.Error("starving must ask to be waited for, and not propose")
	}
	greedy := adversary(4, 1, Greedy)
	greedy.Sent(0, 1, status, nil)
	if first := greedy.Burst(0, 1, nil); len(ofKind(first, wire.GetBlock)) != 5 || !reflect.DeepEqual(first, greedy.Burst(0, 1, nil)) {
		t.Errorf("greedy asks for %+v, and must do so again", first)
	}
}
