package actors_test

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dbft/dbft/actors"
	"github.com/dbft/dbft/internal/node/alarm"
	"github.com/dbft/dbft/internal/node/store"
)

// hangingStore waits in each write until the context that it is given has ended.
type hangingStore struct {
	store.Store
	until atomic.Pointer[context.Context]
}

func (s *hangingStore) Append(g *store.Group) error {
	if until := s.until.Load(); until != nil {
		<-(*until).Done()
	}
	return s.Store.Append(g)
}

func TestStuckDiskIsNamedAndNoPeerIsBlamed(t *testing.T) {
	for _, up := range []int{3, 4} {
		synctest.Test(t, func(t *testing.T) {
			disk := new(hangingStore)
			c := startNodes(t, up, func(i int, cfg *actors.Config) {
				if i == 0 {
					disk.Store, cfg.Store = cfg.Store, disk
				}
			})
			<-c.submit(0, []byte("before"))
			time.Sleep(time.Minute)
			stuck, release := context.WithCancel(t.Context())
			disk.until.Store(&stuck)
			committed := c.submit(0, []byte("meanwhile"))
			for range 60 {
				c.submit(1, []byte("load"))
				if time.Sleep(time.Second / 2); c.nodes[0].Status().Stalled >= 2*time.Second {
					t.Fatal("the status waits for the peers")
				}
			}
			synctest.Wait()
			if text := c.nodes[0].Status().Alarms[alarm.DiskStuck]; !strings.Contains(text, "a write has not returned for 30s, at height 2") {
				t.Errorf("the alarm is %q", text)
			}
			release()
			<-committed
			for range 20 {
				<-c.submit(0, []byte("after"))
			}
			st := c.nodes[0].Status()
			for k, p := range st.Peers[1:up] {
				if len(p.Faults) > 0 || p.Absent || len(st.Alarms) > 0 {
					t.Errorf("member %d is %+v, and the alarms are %v", k+1, p, st.Alarms)
				}
			}
		})
	}
}
