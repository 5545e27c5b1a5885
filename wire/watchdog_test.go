package wire

import (
	"net/netip"
	"slices"
	"testing"
	"time"
)

func TestAFullLinkKeepsItsSession(t *testing.T) {
	for name, msgs := range map[string][]Message{
		"of payloads": payloadOfSize(200_000),
		"of votes":    slices.Repeat([]Message{withPayload(Init, 1, make([]byte, smallInit))}, 200),
	} {
		for _, queue := range []time.Duration{50 * time.Millisecond, 10 * time.Second} {
			t.Run(name+" with a queue of "+queue.String(), func(t *testing.T) {
				onInternet(t, func(_ *testing.T, n *internet) {
					n.perByte, n.queue = time.Second/12_500, queue // 100 kbit/s
					a, b := n.startPair(first, second)
					n.awaitLink(10*time.Second, a, b)
					a.Send(1, msgs)
					n.within(time.Minute, "all of it", func() bool { return b.Stats(0).MessagesReceived > uint64(len(msgs)) })
				})
			})
		}
	}
}

// slowStarter is held up in its first session, as a node is whose disk is stuck.
type slowStarter struct{ payloadBlocker }

func (s slowStarter) Up(int) { <-s.done }

func TestAHandlerThatIsHeldUpIsNoStall(t *testing.T) {
	for name, handler := range map[string]func(payloadBlocker) Handler{
		"in Receive": func(b payloadBlocker) Handler { return b },
		"in Up":      func(b payloadBlocker) Handler { return slowStarter{b} },
	} {
		t.Run(name, func(t *testing.T) {
			onInternet(t, func(t *testing.T, n *internet) {
				configs := configsAt([]string{first + ":1", second + ":2"})
				a := n.start(configs[0], first)
				host := &station{internet: n, addresses: []netip.Addr{netip.MustParseAddr(second)}}
				b, err := joinQUIC(host, configs[1], handler(payloadBlocker{done: t.Context().Done()}))
				must(t, err)
				t.Cleanup(func() { _ = b.Close() })
				for range 2 { // the second session waits for the handler to leave the first
					n.within(3*time.Second, "a link", func() bool { return a.up[1] })
					for range 2 {
						a.Send(1, payloadOfSize(testMaxPayload))
						a.Send(1, status(1))
					}
					time.Sleep(time.Minute)
					n.within(0, "the same session", func() bool { return a.up[1] && a.sessions == 1 })
					must(t, a.Close())
					a = n.start(configs[0], first)
				}
			})
		})
	}
}

// stallOnce makes the data of a's session vanish, and returns how long the session then lasts.
func (n *internet) stallOnce(a, b *station) time.Duration {
	n.t.Helper()
	n.awaitLink(time.Second, a, b)
	time.Sleep(time.Second)
	began, sessions := time.Now(), 0
	n.locked(func() { sessions = b.sessions })
	n.drop(func(d *datagram) bool { return d.from.Addr() == a.addresses[0] && len(d.data) > 1000 && b.up[0] })
	a.Send(1, payloadOfSize(20_000))
	n.within(time.Minute, "a stall", func() bool {
		a.Send(1, status(1)) // small frames excuse nothing
		return !b.up[0] || b.sessions > sessions
	})
	n.drop(func(*datagram) bool { return false })
	return time.Since(began)
}

func TestOnlyStallsThatKeepComingAreWaitedOutForLonger(t *testing.T) {
	onInternet(t, func(t *testing.T, n *internet) {
		a, b := n.startPair(first, second)
		check := func(want time.Duration) {
			t.Helper()
			if took := n.stallOnce(a, b); (took - want).Abs() > 3*time.Second {
				t.Fatalf("a session lasted %v, want about %v", took, want)
			}
		}
		for range 3 { // an MTU that falls in steps
			check(5 * time.Second)
		}
		for _, want := range []time.Duration{10, 20, 40, 40} { // heavy loss
			time.Sleep(2 * time.Minute)
			check(want * time.Second)
		}
		time.Sleep(stallMemory)
		check(5 * time.Second)
	})
}
