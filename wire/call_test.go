package wire

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// unanswered is a transport whose calls all time out.
type unanswered struct {
	delay atomic.Int64
	calls sync.Map // of attempt
}

type attempt struct {
	peer    int
	patient bool
}

func (u *unanswered) dial(ctx context.Context, peer int, wait time.Duration) (*conn, error) {
	u.calls.Store(attempt{peer, wait == longWait}, nil)
	sleep(ctx, wait)
	return nil, context.DeadlineExceeded
}

func (u *unanswered) lag() time.Duration                   { return time.Duration(u.delay.Load()) }
func (*unanswered) serve(context.Context, func(*conn) int) {}
func (*unanswered) follow(map[int]Member)                  {}
func (*unanswered) close() error                           { return nil }

func TestABusyProcessMakesOneCallForEachPair(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		u := new(unanswered)
		u.delay.Store(int64(time.Second))
		e, err := join(configsAt(make([]string, 3))[1], nil, func(*Config) (transport, error) { return u, nil })
		must(t, err)
		defer func() { _ = e.Close() }()
		for _, busy := range []bool{true, false} {
			time.Sleep(5 * time.Second)
			for _, a := range []attempt{{0, false}, {0, true}, {2, false}, {2, true}} {
				if _, made := u.calls.Load(a); made != (!busy || a == attempt{0, false}) {
					t.Errorf("busy: %t, %+v made: %t", busy, a, made)
				}
			}
			u.delay.Store(0)
		}
	})
}
