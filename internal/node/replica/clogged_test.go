package replica

import (
	"testing"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/store"
)

// Member 0 has sent a share of batches to member 1 alone, and lost its disk. After its rejoin,
// member 3 keeps its links and says nothing, so the next batch needs the ECHO of member 1.
func TestBatchCommitsThoughOneMemberAloneHoldsAClosedGeneration(t *testing.T) {
	for name, junk := range map[string]uint64{"less than a share": 3, "a share": 4} {
		t.Run(name, func(t *testing.T) {
			var members [4]*subject
			for k := range members {
				b := &subject{t: t, store: store.NewMemory()}
				cfg := Config{Group: instance.Group{N: 4, Self: k}, Pipeline: 8, MaxTx: 100, BatchSize: 100, Share: share, KeyHorizon: 10, Rejoin: k == 0}
				var err error
				if b.Replica, err = New(cfg, b.store); err != nil {
					t.Fatal(err)
				}
				members[k] = b
			}
			for number := range junk {
				members[1].hear(0, batchVote(message.Init, 0, number, full))
			}
			for k, b := range members {
				for peer := range members {
					if peer != k {
						b.Up(peer)
					}
				}
			}
			var now time.Duration
			run := func(speakers []*subject, d time.Duration) {
				for end := now + d; now < end; now += 10 * time.Millisecond {
					for k, b := range speakers {
						b.Tick(now)
						b.hear(k)
						for _, s := range b.serves {
							msgs, _ := s.Messages(b.store)
							b.sent[s.Peer] = append(b.sent[s.Peer], msgs...)
						}
						b.serves = nil
						for peer, to := range speakers {
							msgs := b.sent[peer]
							b.sent[peer] = nil
							to.hear(k, msgs...)
						}
					}
				}
			}
			run(members[:], time.Minute)
			if owner := members[0]; owner.height() < owner.marks.Fence {
				t.Fatalf("it has not rejoined: %+v", owner.Status())
			}
			s := members[0].submit("tx")
			if run(members[:3], 10*time.Minute); len(s.Positions) == 0 {
				for k, b := range members[:3] {
					t.Errorf("member %d: height %d, floor %d, %d open, clogged %t", k, b.height(), b.floor(), len(b.Status().Open), b.streams.all[0].clogged)
				}
			}
		})
	}
}
