package latency_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/dbft/dbft/internal/lab/latency"
	"github.com/dbft/dbft/wire"
)

func TestAMemberBeyondTheFoundersIsDelayedAndLimited(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const late = 70_000
		network := latency.Wrap(latency.Limit(wire.NewMemory(), megabyte), latency.Uniform(100*ms))
		b := mailbox{kinds: make(chan wire.Kind, 100), causes: make(chan error, 100)}
		keys := map[int]wire.PrivateKey{0: wire.GenerateKey(), late: wire.GenerateKey()}
		peers := &wire.Peers{Members: map[int]wire.Member{0: {Key: keys[0].Public()}, late: {Key: keys[late].Public()}}}
		cluster := wire.Cluster{Members: []wire.Member{peers.Members[0]}}
		members := make(map[int]wire.Endpoint)
		for k, key := range keys {
			member, err := network.Join(wire.Config{Cluster: cluster, Peers: peers, Self: k, Key: key, MaxPayload: megabyte}, b)
			if err != nil {
				t.Fatal(err)
			}
			defer member.Close()
			members[k] = member
		}
		time.Sleep(time.Second)
		for k, member := range members {
			start := time.Now()
			member.Send(5, megabytes(1)) // to nobody
			member.Send(late-k, megabytes(1))
			b.expect(t, wire.Init, start, 1100*ms)
		}
	})
}
