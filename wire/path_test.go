package wire

import (
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"
)

const first, second = "192.0.2.1", "192.0.2.2"

func TestAPathThatCarriesOnlyTheSmallestPacketsLinks(t *testing.T) {
	for _, hosts := range [][2]string{{first, second}, {"127.0.0.1", "127.0.0.2"}} {
		onInternet(t, func(_ *testing.T, n *internet) {
			n.drop(func(d *datagram) bool { return len(d.data) > smallestPacket })
			a, b := n.startPair(hosts[0], hosts[1])
			n.awaitLink(5*time.Second, a, b)
		})
	}
}

// Made-up sockets have no MTU discovery, so only loopback starts with large packets.
func TestASessionIsReplacedWhenLargePacketsVanishOneWay(t *testing.T) {
	for sender := range 2 {
		onInternet(t, func(_ *testing.T, n *internet) {
			a, b := n.startPair("127.0.0.1", "127.0.0.2")
			n.awaitLink(time.Second, a, b)
			from, to := []*station{a, b}[sender], []*station{b, a}[sender]
			n.drop(func(d *datagram) bool { return d.from.Addr() == from.addresses[0] && len(d.data) > 1300 })
			from.Send(1-sender, payloadOfSize(20_000))
			n.awaitText(6*time.Second, to.ended, sender, "MTU")
			n.awaitText(time.Second, from.ended, 1-sender, "MTU")
			n.awaitLink(time.Second, a, b)
		})
	}
}

func TestOneSessionLastsOnALongPath(t *testing.T) {
	for _, roundTrip := range []time.Duration{time.Second, 3 * time.Second, 14 * time.Second} {
		t.Run(roundTrip.String(), func(t *testing.T) {
			onInternet(t, func(_ *testing.T, n *internet) {
				n.delay = roundTrip / 2
				a, b := n.startPair(first, second)
				n.awaitLink(2*time.Second+5*roundTrip, a, b)
				time.Sleep(2 * time.Minute)
				n.awaitLink(5*roundTrip, a, b)
				n.within(0, "one session", func() bool { return a.sessions == 1 && b.sessions == 1 })
			})
		})
	}
}

func TestALossyPathCarriesPayloads(t *testing.T) {
	const seed = 1
	for _, roundTrip := range []time.Duration{20 * time.Millisecond, 2 * time.Second} {
		t.Run(fmt.Sprint(roundTrip, " seed ", seed), func(t *testing.T) {
			onInternet(t, func(_ *testing.T, n *internet) {
				random := rand.New(rand.NewPCG(seed, 0))
				n.delay, n.drops = roundTrip/2, func(*datagram) bool { return random.Float64() < 0.3 }
				a, b := n.startPair(first, second)
				sentIn := 0
				n.within(time.Hour, "a payload", func() bool {
					if a.sessions > sentIn { // as a node does after each Up
						sentIn = a.sessions
						a.Send(1, payloadOfSize(50_000))
					}
					return b.received > 0
				})
			})
		})
	}
}

func TestAShortPathIsGivenUpAndFoundAgainSoon(t *testing.T) {
	onInternet(t, func(_ *testing.T, n *internet) {
		a, b := n.startPair(first, second)
		for outage := time.Second; outage < time.Minute; outage *= 3 {
			n.awaitLink(time.Second, a, b)
			n.drop(func(*datagram) bool { return true })
			n.within(3100*time.Millisecond, "no link", func() bool { return !a.up[1] && !b.up[0] })
			time.Sleep(outage)
			n.drop(func(*datagram) bool { return false })
		}
		n.awaitText(0, a.ended, 1, "timeout")
		n.awaitText(0, a.failed, 1, "192.0.2.2:2: timeout: no answer")
		n.awaitText(0, b.failed, 0, "192.0.2.1:1: timeout: no answer")
	})
}

func TestAMemberThatIsNotHeardIsToldSo(t *testing.T) {
	onInternet(t, func(_ *testing.T, n *internet) {
		a, b := n.startPair(first, second)
		n.awaitLink(time.Second, a, b)
		n.drop(func(d *datagram) bool { return d.from.Addr() == b.addresses[0] })
		n.awaitText(4*time.Second, b.ended, 0, "nothing from here reaches it")
	})
}

func TestMembersLinkWhateverTheirAddresses(t *testing.T) {
	type member struct {
		address, listen string
		host            []string
	}
	dual := func(i int) []string { return []string{fmt.Sprint("192.0.2.", i), fmt.Sprint("2001:db8::", i)} }
	plain := member{address: second + ":2", host: dual(2)}
	for name, c := range map[string]struct {
		pair  [2]member
		drops func(*datagram) bool
	}{
		"two families":           {pair: [2]member{{address: "[2001:db8::1]:1", host: dual(1)}, plain}},
		"one host has no IPv6":   {pair: [2]member{{address: "[2001:db8::1]:1", host: dual(1)}, {address: second + ":2", host: []string{second}}}},
		"a wildcard":             {pair: [2]member{{address: "[2001:db8::1]:1", listen: ":1", host: dual(1)}, plain}},
		"a name with dead ones":  {pair: [2]member{{address: "many:1", host: []string{"2001:db8::1"}}, {address: "unknown:2", listen: second + ":2", host: dual(2)}}},
		"a name with a stranger": {pair: [2]member{{address: "shared:1", host: dual(9)}, {address: "unknown:2", listen: second + ":2", host: dual(2)}}},
		"a name with a zone":     {pair: [2]member{{address: "near:1", host: []string{"fe80::1%a"}}, {address: "[fe80::2%a]:2", host: []string{"fe80::2%a"}}}},
		"one cannot be called":   {pair: [2]member{{address: "198.51.100.1:1", listen: first + ":1", host: dual(1)}, plain}},
		"no way back to its own address": {
			pair:  [2]member{{address: "198.51.100.1:1", host: []string{"198.51.100.1", first}}, plain},
			drops: func(d *datagram) bool { return d.to.Addr().String() == "198.51.100.1" },
		},
		"answers from another address": {
			pair: [2]member{{address: "198.51.100.1:1", listen: ":1", host: []string{first, "198.51.100.1"}}, {address: "unknown:2", listen: second + ":2", host: dual(2)}},
		},
	} {
		for _, order := range [][2]int{{0, 1}, {1, 0}} {
			t.Run(fmt.Sprint(name, order), func(t *testing.T) {
				onInternet(t, func(_ *testing.T, n *internet) {
					n.name("many", "192.0.2.7", "192.0.2.8", "2001:db8::", "2001:db8::1")
					n.name("shared", "192.0.2.8", "192.0.2.9")
					n.name("near", "fe80::1%a")
					n.start(configsAt([]string{"192.0.2.8:1"})[0], "192.0.2.8")
					if c.drops != nil {
						n.drop(c.drops)
					}
					var pair [2]*station
					for k, cfg := range configsAt([]string{c.pair[order[0]].address, c.pair[order[1]].address}) {
						cfg.Listen = c.pair[order[k]].listen
						pair[k] = n.start(cfg, c.pair[order[k]].host...)
					}
					n.awaitLink(3*time.Second, pair[0], pair[1])
				})
			})
		}
	}
}

func TestANameIsFollowedWhenItAppearsMovesAndFails(t *testing.T) {
	onInternet(t, func(t *testing.T, n *internet) {
		var logged strings.Builder
		configs := configsAt([]string{"moving:1", "unknown:2"})
		configs[0].Listen, configs[1].Listen = ":1", ":2"
		configs[1].Logger = slog.New(slog.NewTextHandler(&logged, nil))
		a, b := n.start(configs[0], first), n.start(configs[1], second)
		n.awaitText(time.Second, b.failed, 0, "cannot look up its address: lookup moving: no such host")
		time.Sleep(time.Minute)
		n.name("moving", first)
		n.awaitLink(time.Second, a, b)
		if lines := logged.String(); strings.Count(lines, "\n") != 1 || !strings.Contains(lines, "no such host") {
			t.Errorf("the log has %q", lines)
		}

		for _, resolvesTo := range [][]string{{"192.0.2.3"}, nil} {
			n.name("moving", resolvesTo...)
			must(t, a.Close())
			n.awaitText(time.Second, b.ended, 0, "it is stopping")
			a = n.start(configs[0], "192.0.2.3")
			n.awaitLink(3*time.Second, a, b)
		}
	})
}

func TestADeadSocketIsReportedUntilItOpensAgain(t *testing.T) {
	onInternet(t, func(_ *testing.T, n *internet) {
		a, b := n.startPair(first, second)
		n.awaitLink(time.Second, a, b)
		addresses := a.addresses
		n.locked(func() {
			a.addresses = nil
			n.sockets[netip.MustParseAddrPort(first+":1")].failure <- syscall.ECONNABORTED
		})
		n.within(2*time.Second, "a report", func() bool { return errors.Is(a.socketErr, syscall.EADDRNOTAVAIL) })
		n.awaitText(2*time.Second, a.failed, 1, "socket is dead")
		n.locked(func() { a.addresses = addresses })
		n.within(2*time.Second, "its end", func() bool { return a.socketErr == nil })
		n.awaitLink(2*time.Second, a, b)
	})
}

func TestALostAddressIsReportedAndItsNameFollowed(t *testing.T) {
	onInternet(t, func(_ *testing.T, n *internet) {
		n.name("moving", first)
		configs := configsAt([]string{"moving:1", second + ":2"})
		a, b := n.start(configs[0], first), n.start(configs[1], second)
		n.awaitLink(time.Second, a, b)
		n.locked(func() { a.addresses = nil })
		n.within(2*time.Second, "a report", func() bool { return errors.Is(a.socketErr, syscall.EADDRNOTAVAIL) })
		n.name("moving", "192.0.2.3")
		n.locked(func() { a.addresses = []netip.Addr{netip.MustParseAddr("192.0.2.3")} })
		n.within(2*time.Second, "its end", func() bool { return a.socketErr == nil })
		n.awaitLink(5*time.Second, a, b)
	})
}
