package faulty

import (
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/wire"
)

// listener stands in for a node, and keeps what it is sent.
type listener struct {
	wire.Endpoint

	mu       sync.Mutex
	sessions map[int]int
	got      map[int][]wire.Message
}

func (l *listener) Down(int, error)    {}
func (l *listener) Refused(int, error) {}

func (l *listener) Up(peer int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.sessions[peer]++
}

func (l *listener) Receive(peer int, msgs []wire.Message) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.got[peer] = append(l.got[peer], msgs...)
}

func (l *listener) from(peer int) (msgs []wire.Message, sessions int) {
	synctest.Wait()
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.got[peer]), l.sessions[peer]
}

func (l *listener) count(peer int) int {
	msgs, _ := l.from(peer)
	return len(msgs)
}

// onLinks runs a test in virtual time on four linked members, of which the first
// behaves as b. A twin comes fifth.
func onLinks(t *testing.T, b Behavior, test func(t *testing.T, nodes []*listener)) {
	synctest.Test(t, func(t *testing.T) {
		network := Wrap(wire.NewMemory(), adversary(4, 1, b))
		var keys []wire.PrivateKey
		var cluster wire.Cluster
		for i := range 4 {
			keys = append(keys, wire.GenerateKey())
			cluster.Members = append(cluster.Members, wire.Member{Address: "memory:1", Key: keys[i].Public()})
		}
		members := []int{0, 1, 2, 3}
		if b == Twins {
			members = append(members, 0)
		}
		var nodes []*listener
		for _, self := range members {
			l := &listener{sessions: map[int]int{}, got: map[int][]wire.Message{}}
			var err error
			if l.Endpoint, err = network.Join(wire.Config{Cluster: cluster, Self: self, Key: keys[self], MaxPayload: 1 << 20}, l); err != nil {
				t.Fatal(err)
			}
			defer l.Close()
			nodes = append(nodes, l)
		}
		time.Sleep(time.Second)
		test(t, nodes)
	})
}

var anEst = []wire.Message{binaryVote(wire.Est, 1, 1, instance.OnlyOne)}

func TestWrapFiltersTheFaultyMemberAlone(t *testing.T) {
	onLinks(t, Flip, func(t *testing.T, nodes []*listener) {
		for from, want := range []instance.Bits{instance.OnlyZero, instance.OnlyOne} {
			nodes[from].Send(2, anEst)
			if got, _ := nodes[2].from(from); len(got) != 1 || got[0].Bits != want {
				t.Errorf("from member %d: %+v, want %v", from, got, want)
			}
		}
	})
}

func TestWrapLetsTheCoalitionSeeLinksBetweenOthers(t *testing.T) {
	onLinks(t, Coalition, func(t *testing.T, nodes []*listener) {
		nodes[1].Send(2, anEst)
		// Two ESTs, a COORD and an AUX, at the sender and at the receiver.
		if got := []int{nodes[1].count(0), nodes[2].count(0), nodes[3].count(0)}; !slices.Equal(got, []int{4, 4, 0}) {
			t.Errorf("the correct members got %v votes from the coalition", got)
		}
	})
}

func TestWrapHoldsALateProposalBack(t *testing.T) {
	onLinks(t, Late, func(t *testing.T, nodes []*listener) {
		nodes[0].Send(1, []wire.Message{carrying(wire.Init, 1, "batch")})
		early := nodes[1].count(0)
		time.Sleep(time.Second)
		if late := nodes[1].count(0); early != 0 || late != 1 {
			t.Errorf("%d messages came at once, and %d in the end", early, late)
		}
	})
}

func TestTwinsHearEveryoneAndEachSpeaksToItsOwnPart(t *testing.T) {
	onLinks(t, Twins, func(t *testing.T, nodes []*listener) {
		var told instance.Bits
		for peer := 1; peer < 4; peer++ {
			nodes[0].Send(peer, []wire.Message{binaryVote(wire.Aux, 1, 1, instance.OnlyZero)})
			nodes[4].Send(peer, []wire.Message{binaryVote(wire.Aux, 1, 1, instance.OnlyOne)})
			nodes[peer].Send(0, anEst)
			got, _ := nodes[peer].from(0)
			if len(got) != 1 || nodes[0].count(peer) != 1 || nodes[4].count(peer) != 1 {
				t.Fatalf("member %d got %+v; the twins got %d and %d", peer, got, nodes[0].count(peer), nodes[4].count(peer))
			}
			told |= got[0].Bits
		}
		if told != instance.Both {
			t.Errorf("everyone was told %v", told)
		}
	})
}

func TestFloodNeedsNoPromptingAndKeepsItsSession(t *testing.T) {
	onLinks(t, Flood, func(t *testing.T, nodes []*listener) {
		if got, sessions := nodes[1].from(0); len(got) < 10_000 || sessions != 1 {
			t.Errorf("a second brought %d messages in %d sessions", len(got), sessions)
		}
	})
}

func TestDeafMemberReadsNothingAndClaimsToKeepUp(t *testing.T) {
	onLinks(t, Deaf, func(t *testing.T, nodes []*listener) {
		for h := range 10 {
			nodes[1].Send(0, []wire.Message{{Kind: wire.Status, Slot: height(h)}})
			time.Sleep(time.Second)
		}
		if frames := nodes[0].Stats(1).FramesReceived; frames != 1 || nodes[0].count(1) > 0 {
			t.Errorf("it read %d frames", frames)
		}
		got, _ := nodes[1].from(0)
		if status := got[len(got)-2]; status.Kind != wire.Status || status.Slot != height(9) {
			t.Errorf("it claims %+v", status)
		}
	})
}

func TestReconnectStartsOneSessionAfterAnother(t *testing.T) {
	onLinks(t, Reconnect, func(t *testing.T, nodes []*listener) {
		if _, sessions := nodes[1].from(0); sessions < 5 {
			t.Errorf("a second brought %d sessions", sessions)
		}
	})
}
