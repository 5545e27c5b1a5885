package latency_test

import (
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/latency"
	"github.com/dbft/dbft/wire"
)

const megabyte = 1_000_000

// mailbox takes what happens on the links of several members.
type mailbox struct {
	wire.Handler
	kinds  chan wire.Kind
	causes chan error
}

func (mailbox) Up(int)                    {}
func (b mailbox) Down(_ int, cause error) { b.causes <- cause }
func (b mailbox) Receive(_ int, msgs []wire.Message) {
	for _, m := range msgs {
		b.kinds <- m.Kind
	}
}

// expect wants the next message to be of a kind, and to arrive about so long after start.
func (b mailbox) expect(t *testing.T, kind wire.Kind, start time.Time, after time.Duration) {
	t.Helper()
	if got := <-b.kinds; got != kind || (time.Since(start)-after).Abs() > 5*ms {
		t.Errorf("got %v after %v, want %v after %v", got, time.Since(start), kind, after)
	}
}

// onUplinks links three members that each send a megabyte a second, and may queue four.
func onUplinks(t *testing.T, test func(t *testing.T, members []wire.Endpoint, b mailbox)) {
	synctest.Test(t, func(t *testing.T) {
		network, b := latency.Limit(wire.NewMemory(), megabyte), mailbox{kinds: make(chan wire.Kind, 100), causes: make(chan error, 100)}
		keys := []wire.PrivateKey{wire.GenerateKey(), wire.GenerateKey(), wire.GenerateKey()}
		var cluster wire.Cluster
		for _, key := range keys {
			cluster.Members = append(cluster.Members, wire.Member{Address: "memory:1", Key: key.Public()})
		}
		var members []wire.Endpoint
		for i, key := range keys {
			member, err := network.Join(wire.Config{Cluster: cluster, Self: i, Key: key, MaxPayload: megabyte, MaxBacklog: 4 * megabyte}, b)
			if err != nil {
				t.Fatal(err)
			}
			defer member.Close()
			members = append(members, member)
		}
		time.Sleep(time.Second)
		test(t, members, b)
	})
}

func megabytes(count int) []wire.Message {
	payload := make([]byte, megabyte)
	return slices.Repeat([]wire.Message{{Kind: wire.Init, Digest: instance.Sum(payload), Payload: payload}}, count)
}

func TestLinksShareTheirMembersUplinkAndVotesGoFirst(t *testing.T) {
	onUplinks(t, func(t *testing.T, members []wire.Endpoint, b mailbox) {
		start := time.Now()
		members[0].Send(1, megabytes(1))
		members[0].Send(2, megabytes(1))
		members[1].Send(2, megabytes(1))
		time.Sleep(500 * ms)
		members[0].Send(1, []wire.Message{{Kind: wire.Echo}})
		b.expect(t, wire.Echo, start, 500*ms)
		b.expect(t, wire.Init, start, time.Second)
		b.expect(t, wire.Init, start, 2*time.Second)
		b.expect(t, wire.Init, start, 2*time.Second)
	})
}

func TestDrainWaitsForTheUplink(t *testing.T) {
	onUplinks(t, func(t *testing.T, members []wire.Endpoint, b mailbox) {
		start := time.Now()
		for range 10 {
			members[0].Send(1, megabytes(1))
			if err := members[0].Drain(t.Context(), 1); err != nil {
				t.Fatal(err)
			}
		}
		if took := time.Since(start); took.Round(100*ms) != 9*time.Second || len(b.causes) > 0 {
			t.Errorf("took %v, and %d sessions ended", took, len(b.causes))
		}
	})
}

func TestBacklogEndsTheSessionAndFreesTheUplink(t *testing.T) {
	onUplinks(t, func(t *testing.T, members []wire.Endpoint, b mailbox) {
		for range 5 {
			members[0].Send(1, megabytes(1))
			time.Sleep(10 * ms)
		}
		if causes := errors.Join(<-b.causes, <-b.causes); !errors.Is(causes, wire.ErrBacklog) {
			t.Errorf("the session ended with %v", causes)
		}
		time.Sleep(time.Second)
		for len(b.kinds) > 0 {
			<-b.kinds
		}
		start := time.Now()
		members[0].Send(1, megabytes(1))
		b.expect(t, wire.Init, start, time.Second)
	})
}
