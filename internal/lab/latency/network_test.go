package latency_test

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dbft/dbft/internal/lab/latency"
	"github.com/dbft/dbft/wire"
)

// socket is an inner network whose events the test makes itself.
type socket struct{ wire.Handler }

func (s *socket) Join(_ wire.Config, h wire.Handler) (wire.Endpoint, error) {
	s.Handler = h
	return nil, nil
}

// recorder notes each event with its virtual time.
type recorder struct {
	wire.Handler
	start  time.Time
	mu     sync.Mutex
	events []string
}

func (d *recorder) note(event string, peer int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.events = append(d.events, fmt.Sprintf("%v %s from %d", time.Since(d.start), event, peer))
}

func (d *recorder) Up(peer int)            { d.note("up", peer) }
func (d *recorder) Down(peer int, _ error) { d.note("down", peer) }
func (d *recorder) Receive(peer int, msgs []wire.Message) {
	d.note(fmt.Sprint("#", msgs[0].Round), peer)
}

// join gives member 0 of three, which hears member 1 after 10 ms and member 2 after 30.
func join(t *testing.T) (*socket, *recorder) {
	m := latency.Matrix{OneWay: [][]time.Duration{{0, time.Hour, time.Hour}, {10 * ms, 0, 0}, {30 * ms, 0, 0}}}
	s, d := &socket{}, &recorder{start: time.Now()}
	if _, err := latency.Wrap(s, m).Join(wire.Config{Cluster: wire.Cluster{Members: make([]wire.Member, 3)}}, d); err != nil {
		t.Fatal(err)
	}
	return s, d
}

func numbered(number int) []wire.Message { return []wire.Message{{Round: number}} }

func TestFramesArriveInOrderAfterTheirLinksDelayAndWithinTheirSession(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, d := join(t)
		s.Up(1)
		s.Up(2)
		s.Receive(2, numbered(1))
		s.Receive(1, numbered(2))
		s.Receive(1, numbered(3))
		time.Sleep(4 * ms)
		s.Receive(1, numbered(4))
		time.Sleep(40 * ms)
		s.Receive(1, numbered(5)) // lost with its session
		time.Sleep(ms)
		s.Down(1, nil)
		s.Up(1)
		s.Receive(1, numbered(6))
		time.Sleep(55 * ms)
		s.Down(1, nil)
		s.Down(2, nil)

		want := []string{
			"0s up from 1", "0s up from 2", "10ms #2 from 1", "10ms #3 from 1", "14ms #4 from 1", "30ms #1 from 2",
			"45ms down from 1", "45ms up from 1", "55ms #6 from 1", "100ms down from 1", "100ms down from 2",
		}
		if !slices.Equal(d.events, want) {
			t.Errorf("got  %q\nwant %q", d.events, want)
		}
	})
}

func TestFullLinkSlowsItsSenderAndLosesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, d := join(t)
		s.Up(1)
		const frames, heldAtMost = 200, 64
		payload := make([]byte, 1<<20)
		var taken atomic.Int32
		go func() {
			for range frames {
				s.Receive(1, []wire.Message{{Payload: payload}})
				taken.Add(1)
			}
		}()
		if synctest.Wait(); taken.Load() != heldAtMost {
			t.Errorf("the link holds %d MiB, want %d", taken.Load(), heldAtMost)
		}
		time.Sleep(time.Second)
		synctest.Wait()
		s.Down(1, nil)
		if received := len(d.events) - 2; received != frames {
			t.Errorf("%d of %d frames arrived", received, frames)
		}
	})
}
