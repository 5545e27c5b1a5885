package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"
)

func hostOf(member int) string { return fmt.Sprint("192.0.2.", member+1) }

func (n *internet) startFour() (configs []Config, members []*station) {
	configs = configsAt([]string{hostOf(0) + ":1", hostOf(1) + ":1", hostOf(2) + ":1", hostOf(3) + ":1"})
	for k, cfg := range configs {
		members = append(members, n.start(cfg, hostOf(k)))
	}
	n.awaitMesh(time.Second+30*n.delay, members)
	return configs, members
}

func (n *internet) awaitMesh(limit time.Duration, members []*station) {
	n.t.Helper()
	n.within(limit, "all links, and no alarm", func() bool {
		return !slices.ContainsFunc(members, func(s *station) bool { return len(s.up) < len(members)-1 || s.witnesses != nil })
	})
}

func TestAMemberThatRunsTwiceIsToldUntilOneCopyHasGone(t *testing.T) {
	for k := range 4 {
		for _, delay := range []time.Duration{time.Millisecond, time.Second}[:1+k/3] {
			t.Run(fmt.Sprint("member ", k, " delay ", delay), func(t *testing.T) {
				onInternet(t, func(_ *testing.T, n *internet) {
					n.delay = delay
					configs, members := n.startFour()
					configs[k].Listen = ":1"
					copies := []*station{members[k], n.start(configs[k], "192.0.2.99")}
					told := func() bool { return copies[0].witnesses != nil && copies[1].witnesses != nil }
					n.within(2*time.Second+40*delay, "both copies are told", told)
					for range 7 {
						time.Sleep(time.Second)
						n.within(0, "they stay so", told)
					}
					peer := members[(k+1)%4]
					n.awaitText(0, peer.refused, k, fmt.Sprintf("member %d is running twice, at %s:1 and at 192.0.2.99:1", k, hostOf(k)))
					n.within(0, "only the others are linked", func() bool { return len(peer.up) == 2 && !peer.up[k] && peer.alarms == 0 })

					copies[k/2].crash()
					members[k] = copies[1-k/2]
					n.awaitMesh(7*time.Second+80*delay, members)
				})
			})
		}
	}
}

// As on two hosts with one IP address, packets go to the copy that has sent last.
func TestCopiesAtOneAddressAreNoticed(t *testing.T) {
	onInternet(t, func(_ *testing.T, n *internet) {
		configs, members := n.startFour()
		shared := netip.MustParseAddrPort(hostOf(0) + ":1")
		configs[0].Listen = "192.0.2.99:1"
		owners := make(map[netip.AddrPort]netip.AddrPort)
		n.drop(func(d *datagram) bool {
			if d.from == shared || d.from.String() == configs[0].Listen {
				owners[d.to], d.from = d.from, shared
			} else if owner, known := owners[d.from]; known && d.to == shared {
				d.to = owner
			}
			return false
		})
		twin := n.start(configs[0], "192.0.2.99")
		n.within(time.Minute, "both copies are told", func() bool { return twin.witnesses != nil && members[0].witnesses != nil })
	})
}

func TestRestartsAreNeverTakenForCopies(t *testing.T) {
	const seed = 1
	for k := range 2 {
		t.Run(fmt.Sprint("member ", k, " seed ", seed), func(t *testing.T) {
			onInternet(t, func(_ *testing.T, n *internet) {
				random := rand.New(rand.NewPCG(seed, 0))
				n.delay = 20 * time.Millisecond
				configs := configsAt([]string{hostOf(0) + ":1", hostOf(1) + ":1"})
				members := []*station{n.start(configs[0], hostOf(0)), n.start(configs[1], hostOf(1))}
				for range 30 {
					time.Sleep(time.Duration(random.IntN(2000)>>random.IntN(5)) * time.Millisecond)
					members[k].crash()
					members[k] = n.start(configs[k], hostOf(k))
				}
				n.awaitLink(10*time.Second, members[0], members[1])
				n.within(0, "no refusal", func() bool { return len(members[1-k].refused) == 0 })
			})
		})
	}
}

func TestAHandshakeThatEndsLateProvesNoCopy(t *testing.T) {
	var c copies
	old, restarted := incarnation{1}, incarnation{2}
	c.meet(old, "old", c.now(), time.Hour)
	delayed := c.now()
	for i, meet := range []func() (string, bool){
		func() (string, bool) { return c.meet(restarted, "new", c.now(), time.Hour) },
		func() (string, bool) { return c.meet(old, "old", delayed, time.Hour) },
		func() (string, bool) { return c.meet(restarted, "new", c.now(), time.Hour) },
	} {
		if _, found := meet(); found {
			t.Fatalf("handshake %d found a copy", i)
		}
	}
	if other, found := c.meet(old, "old", c.now(), time.Hour); !found || other != "new" {
		t.Fatalf("a fresh handshake found %q", other)
	}
}

// Member 3 shows member 0 its own incarnation, those of the others and new ones, and says each time that it runs twice.
func TestALiarRaisesNoAlarm(t *testing.T) {
	onInternet(t, func(t *testing.T, n *internet) {
		configs, members := n.startFour()
		must(t, members[3].Close())
		cfg := configs[3].withDefaults()
		port, err := newQUICPort(members[3], &cfg)
		must(t, err)
		defer func() { _ = port.close() }()
		for i := range 12 {
			c, err := port.dial(t.Context(), 0, time.Second)
			must(t, err)
			must(t, pairOf(t, cfg, 0).call(c))
			lie := introduction{members[i%4].Endpoint.(*endpoint).incarnation, twice}
			must(t, binary.Write(c.votes, binary.BigEndian, lie))
			_, err = io.ReadFull(c.votes, make([]byte, binary.Size(lie)))
			must(t, err)
			c.hangUp(nil)
		}
		n.within(0, "no alarm, and the other links", func() bool {
			return members[0].alarms == 0 && members[0].up[1] && members[0].up[2] && errors.Is(members[0].refused[3], ErrRunningTwice)
		})
	})
}
