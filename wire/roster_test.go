package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"reflect"
	"runtime"
	"slices"
	"testing"
	"testing/synctest"
	"time"
	"weak"
)

// membership makes the configs of a cluster that changes.
type membership struct {
	founder Config
	keys    map[int]PrivateKey
	members map[int]Member
	retired []PublicKey
	changes map[int]chan Peers
}

func foundedBy(configs []Config) *membership {
	m := &membership{founder: configs[0], keys: map[int]PrivateKey{}, members: map[int]Member{}, changes: map[int]chan Peers{}}
	for k, cfg := range configs {
		m.keys[k], m.members[k] = cfg.Key, cfg.Cluster.Members[k]
	}
	return m
}

func (m *membership) add(k int, address string) {
	m.keys[k] = GenerateKey()
	m.members[k] = Member{address, m.keys[k].Public()}
}

func (m *membership) remove(k int) {
	m.retired = append(m.retired, m.members[k].Key)
	delete(m.members, k)
}

func (m *membership) peers() Peers {
	return Peers{Members: maps.Clone(m.members), Retired: slices.Clone(m.retired)}
}

func (m *membership) config(k int) Config {
	cfg := m.founder
	m.changes[k] = make(chan Peers)
	cfg.Self, cfg.Key, cfg.Peers, cfg.Changes = k, m.keys[k], new(m.peers()), m.changes[k]
	return cfg
}

// tell returns when the members have applied the change: it gives each the same again.
func (m *membership) tell(members ...int) {
	for _, k := range members {
		m.changes[k] <- m.peers()
		m.changes[k] <- m.peers()
	}
}

// found starts so many founders, and waits for their links.
func (n *internet) found(count int) (m *membership, members []*station) {
	addresses := make([]string, count)
	for k := range addresses {
		addresses[k] = hostOf(k) + ":1"
	}
	m = foundedBy(configsAt(addresses))
	for k := range count {
		members = append(members, n.start(m.config(k), hostOf(k)))
	}
	n.awaitMesh(time.Second, members)
	return m, members
}

func TestAMemberOfAnyNumberIsAddedOnEachNetwork(t *testing.T) {
	onBothNetworks(t, func(t *testing.T, network Network, configs []Config) {
		const late = 1 << 20
		m := foundedBy(configs)
		a, _ := linked(t, network, []Config{m.config(0), m.config(1)})
		for _, nobody := range []int{-1, 0, 3, late} {
			a.Send(nobody, status(1))
			if err := a.Drain(t.Context(), nobody); err != nil || a.Stats(nobody) != (Stats{}) {
				t.Fatalf("number %d has %+v and %v", nobody, a.Stats(nobody), err)
			}
		}
		address := ""
		if _, onPorts := network.(*loopback); onPorts {
			own, addresses, err := Loopback(1)
			must(t, err)
			network, address = own, addresses[0]
		}
		m.add(late, address)
		m.tell(0, 1)
		c := start(t, network, m.config(late))
		if ups := []int{a.next("up").peer, c.next("up").peer + c.next("up").peer}; !slices.Equal(ups, []int{late, 0 + 1}) {
			t.Fatalf("the links are %v", ups)
		}
		sent := []Message{{Kind: Status, Epoch: 7}}
		c.Send(0, sent)
		if e := a.next("receive"); e.peer != late || !reflect.DeepEqual(e.msgs, sent) || a.Stats(late).MessagesReceived != 1 {
			t.Fatalf("got %+v", e)
		}
	})
}

func TestANewcomerLinksOnceItIsKnown(t *testing.T) {
	const late = 1<<16 + 1 // which must not pass for member 1
	for name, c := range map[string]struct{ newcomerKnows, memberKnows string }{
		"only the newcomer gets through": {hostOf(0) + ":1", "unknown:1"},
		"only the member gets through":   {"unknown:1", hostOf(9) + ":1"},
	} {
		t.Run(name, func(t *testing.T) {
			onInternet(t, func(_ *testing.T, n *internet) {
				m := foundedBy(configsAt([]string{hostOf(0) + ":1", hostOf(1) + ":1"}))
				a := n.start(m.config(0), hostOf(0))
				m.add(late, c.memberKnows)
				cfg := m.config(late)
				cfg.Listen, cfg.Peers.Members[0] = ":1", Member{c.newcomerKnows, m.members[0].Key}
				b := n.start(cfg, hostOf(9))
				time.Sleep(20 * time.Second)
				if c.memberKnows == "unknown:1" {
					n.awaitText(0, b.refused, 0, "behind a change of members")
				}
				m.tell(0)
				n.within(600*time.Millisecond, "a link, and no doubt on member 1", func() bool { return a.up[late] && b.up[0] && a.refused[1] == nil })
			})
		})
	}
}

func TestALeaverKeepsItsSessionsAWhileAndIsThenTurnedAway(t *testing.T) {
	for leaver := range 3 {
		t.Run(fmt.Sprint("member ", leaver), func(t *testing.T) {
			onInternet(t, func(t *testing.T, n *internet) {
				m, members := n.found(3)
				j, k := (leaver+1)%3, (leaver+2)%3
				gone, stayer := members[leaver], members[j]
				former := weak.Make(stayer.Endpoint.(*endpoint).roster.Load().links[leaver])
				m.remove(leaver)
				m.tell(j, k)
				time.Sleep(lastWords - time.Second)
				stayer.Send(leaver, status(1))
				gone.Send(j, status(1))
				n.within(100*time.Millisecond, "last words", func() bool { return gone.received == 1 && stayer.received == 1 && len(gone.turnedAway) == 0 })
				n.within(1200*time.Millisecond, "both turn it away", func() bool { return gone.turnedAway[j] && gone.turnedAway[k] })
				n.awaitText(0, stayer.ended, leaver, "no longer a member")
				n.awaitText(0, gone.failed, j, "this member was removed")
				time.Sleep(5 * time.Second)
				n.within(0, "no new session, and no refusal", func() bool {
					return stayer.sessions == 2 && stayer.up[k] && len(gone.up)+len(gone.refused)+len(stayer.refused) == 0
				})
				if runtime.GC(); former.Value() != nil {
					t.Error("the link is kept")
				}
				admission := stayer.Endpoint.(*endpoint).transport.(*quicPort).admission
				admission.mu.Lock()
				defer admission.mu.Unlock()
				if admission.isMembers(netip.MustParseAddrPort(hostOf(leaver) + ":1")) {
					t.Error("places are kept for it")
				}
			})
		})
	}
}

func TestAMemberThatSleptThroughItsRemovalIsTurnedAway(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network, m := NewMemory(), foundedBy(configsAt(make([]string, 3)))
		sleeper, told := m.config(1), make(chan int, 100)
		sleeper.Monitor.TurnedAway = func(peer int) { told <- peer }
		m.remove(1)
		linked(t, network, []Config{m.config(0), m.config(2)})
		start(t, network, sleeper)
		time.Sleep(1500 * time.Millisecond)
		by := make(map[int]bool)
		for len(told) > 0 {
			by[<-told] = true
		}
		if !by[0] || !by[2] {
			t.Fatalf("it was turned away by %v", by)
		}
	})
}

func TestALeaverThatHangsUpGetsNoOtherSession(t *testing.T) {
	onInternet(t, func(t *testing.T, n *internet) {
		m, members := n.found(2)
		cfg := m.config(1)
		m.remove(1)
		m.tell(0)
		must(t, members[1].Close())
		again := n.start(cfg, hostOf(1))
		n.within(100*time.Millisecond, "it is turned away", func() bool { return again.turnedAway[0] && !members[0].up[1] && members[0].sessions == 1 })
	})
}

// The test is member 1, and holds back the last bytes that member 0 waits for.
func TestAHandshakeUnderWayGivesALeaverNoSession(t *testing.T) {
	type step func(*pair, *conn) (last any)
	for name, begin := range map[string]step{
		"it calls": func(p *pair, c *conn) any {
			_ = p.call(c)
			_, _ = io.ReadFull(c.votes, c.incarnation[:])
			return introduction{}
		},
		"it is called": func(p *pair, c *conn) any {
			theirs, _ := readHello(c)
			_ = p.answer(c, theirs)
			_, _ = c.votes.Write(c.incarnation[:])
			_ = binary.Read(c.votes, binary.BigEndian, new(introduction))
			return welcome
		},
	} {
		for _, removed := range []bool{false, true} {
			t.Run(fmt.Sprint(name, ", removed: ", removed), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					network, configs := NewMemory(), configsAt(make([]string, 2))
					m := foundedBy(configs)
					a := start(t, network, m.config(0))
					port, err := network.(*memory).open(1)
					must(t, err)
					var c *conn
					if name == "it calls" {
						c, err = port.dial(t.Context(), 0, 0)
						must(t, err)
					} else {
						c = <-port.(*memoryPort).callers
					}
					defer c.hangUp(nil)
					last := begin(pairOf(t, configs[1], 0), c)
					if removed {
						m.remove(1)
						m.tell(0)
					}
					_ = binary.Write(c.votes, binary.BigEndian, last)
					go func() { _, _ = io.Copy(io.Discard, c.votes) }()
					time.Sleep(time.Second)
					if up := len(a.events) > 0 && (<-a.events).name == "up"; up == removed {
						t.Fatalf("a session: %t", up)
					}
				})
			})
		}
	}
}

func TestOnlyAProvenFormerMemberOfThisClusterIsTold(t *testing.T) {
	configs := configsAt(make([]string, 3))
	m := foundedBy(configs)
	m.remove(1)
	stayer, former := []Config{m.config(0)}, pairOf(t, configs[1], 0)
	if answer, err := greet(t, stayer, former.hello); !errors.Is(err, errUnlisted) || answer != (hello{Version: version, Proof: answer.Proof}) || answer.Proof == [macSize]byte{} {
		t.Fatalf("the former member got %+v and %v", answer, err)
	}
	configs[1].Cluster.Settings = nil
	for name, say := range map[string]func(*conn) *hello{
		"of another cluster":      pairOf(t, configs[1], 0).hello,
		"from another connection": func(*conn) *hello { other, _ := pipe(); return former.hello(other) },
	} {
		if answer, err := greet(t, stayer, say); !errors.Is(err, ErrWrongKey) || answer != (hello{Version: version}) {
			t.Errorf("a hello %s got %+v and %v", name, answer, err)
		}
	}
}

func TestOnlyTheMemberThatIsCalledCanTurnACallerAway(t *testing.T) {
	configs := configsAt(make([]string, 3))
	word := func(sender, receiver int, c *conn) [macSize]byte {
		p := pairOf(t, configs[sender], receiver)
		return p.proof(removal, c, p.ours, p.identity)
	}
	for name, c := range map[string]struct {
		proof func(*conn) [macSize]byte
		want  error
	}{
		"that member":        {func(c *conn) [macSize]byte { return word(0, 1, c) }, errTurnedAway},
		"another member":     {func(c *conn) [macSize]byte { return word(2, 1, c) }, ErrWrongKey},
		"meant for another":  {func(c *conn) [macSize]byte { return word(0, 2, c) }, ErrWrongKey},
		"the caller's own":   {func(c *conn) [macSize]byte { return word(1, 0, c) }, ErrWrongKey},
		"passed on":          {func(*conn) [macSize]byte { other, _ := pipe(); return word(0, 1, other) }, ErrWrongKey},
		"a greeting's proof": {func(c *conn) [macSize]byte { return pairOf(t, configs[0], 1).hello(c).Proof }, ErrWrongKey},
	} {
		near, far := pipe()
		answer := &hello{Version: version, Proof: c.proof(far)}
		go func() {
			_, _ = readHello(far)
			_ = answer.write(far)
		}()
		if err := pairOf(t, configs[1], 0).call(near); !errors.Is(err, c.want) {
			t.Errorf("%s: %v", name, err)
		}
		near.hangUp(nil)
	}
}

func TestASuccessorTakesOverItsPredecessorsAddress(t *testing.T) {
	for _, crashes := range []bool{false, true} {
		t.Run(fmt.Sprint("crash: ", crashes), func(t *testing.T) {
			onInternet(t, func(t *testing.T, n *internet) {
				m, members := n.found(4)
				m.remove(1)
				m.add(4, hostOf(1)+":1")
				m.tell(0, 1, 2) // member 3 is behind
				time.Sleep(3 * time.Second)
				if crashes {
					members[1].crash()
				}
				must(t, members[1].Close())
				next := n.start(m.config(4), hostOf(1))
				n.within(time.Second, "two links", func() bool { return next.up[0] && next.up[2] })
				time.Sleep(5 * time.Second)
				m.tell(3)
				n.within(time.Second, "the third", func() bool { return next.up[3] })
				time.Sleep(2 * lastWords)
				members[1] = next
				n.awaitMesh(0, members)
				for k, s := range members {
					n.within(0, fmt.Sprint("one session for each of member ", k, "'s links, and no alarm"), func() bool {
						return s.sessions == len(s.up)+len(s.ended) && len(s.up) == 3 && len(s.ended) <= 1 && s.alarms == 0 && len(s.turnedAway) == 0
					})
				}
			})
		})
	}
}

func TestABadKeyOrAddressFailsOnlyItsOwnLink(t *testing.T) {
	onInternet(t, func(t *testing.T, n *internet) {
		m, members := n.found(2)
		m.members[5] = Member{Address: hostOf(5) + ":1"} // zero is a point of low order
		m.add(6, "unknown:1")
		m.add(7, "no port")
		m.tell(0)
		must(t, members[1].Close())
		members[1] = n.start(m.config(1), hostOf(1))
		for _, s := range members {
			n.awaitText(2*time.Second, s.failed, 5, "not an X25519 public key")
			n.awaitText(time.Second, s.failed, 6, "no such host")
			n.awaitText(time.Second, s.failed, 7, "missing port")
		}
		n.awaitLink(time.Second, members[0], members[1])

		forged := &pair{credentials: &credentials{self: 5, identity: m.founder.Cluster.Identity()}}
		if _, err := greet(t, []Config{m.config(0)}, forged.hello); !errors.Is(err, ErrWrongKey) {
			t.Errorf("the secret that anyone knows got %v", err)
		}
	})
}

func TestAFoundersBadKeyIsAnError(t *testing.T) {
	cfg := configsAt(make([]string, 2))[0]
	cfg.Cluster.Members[1].Key = PublicKey{}
	if _, err := NewMemory().Join(cfg, nil); !errors.Is(err, ErrWrongKey) {
		t.Fatalf("got %v", err)
	}
}

func TestANewAddressIsCalledAtOnceFromASocketThatReachesIt(t *testing.T) {
	onInternet(t, func(_ *testing.T, n *internet) {
		m := foundedBy(configsAt([]string{"127.0.0.1:1", "127.0.0.2:1"}))
		a := n.start(m.config(0), "127.0.0.1", "2001:db8::1")
		m.members[1] = Member{"[2001:db8::2]:1", m.members[1].Key}
		b := n.start(m.config(1), "2001:db8::2") // which cannot call
		time.Sleep(1400 * time.Millisecond)
		m.tell(0)
		n.awaitLink(100*time.Millisecond, a, b)

		m.members[1] = Member{"unknown:1", m.members[1].Key}
		m.tell(0)
		time.Sleep(5 * time.Second)
		n.within(0, "the session goes on", func() bool { return a.up[1] && a.sessions == 1 })
	})
}

func TestANumberThatIsListedAgainHasOneSessionAtATime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := foundedBy(configsAt(make([]string, 2)))
		a, _ := linked(t, NewMemory(), []Config{m.config(0), m.config(1)})
		m.changes[0] <- Peers{}
		m.tell(0)
		close(m.changes[0])
		a.next("down")
		a.next("up")
	})
}

func TestARunningSessionFollowsThePatienceOfTheNewSize(t *testing.T) {
	onInternet(t, func(_ *testing.T, n *internet) {
		m, members := n.found(2)
		for k := 2; k < 40; k++ {
			m.members[k] = Member{} // never called
		}
		m.tell(0, 1)
		time.Sleep(30 * time.Second)
		n.drop(func(*datagram) bool { return true })
		time.Sleep(patience(40, 0) / 2)
		n.within(0, "the first session", func() bool { return members[0].up[1] && members[0].sessions == 1 })
		n.within(patience(40, 0), "its end", func() bool { return !members[0].up[1] })
	})
}

func TestWitnessesAreCountedAmongTheCurrentMembers(t *testing.T) {
	var told []int
	w := witnesses{tell: func(peers []int) { told = peers }, until: make(map[int]time.Time)}
	w.among(map[int]Member{0: {}, 1: {}, 2: {}, 3: {}})
	w.add(1, time.Hour)
	w.add(2, time.Hour)
	for _, c := range []struct{ members, want []int }{
		{[]int{0, 1, 2, 3, 4, 5, 6}, nil},
		{[]int{0, 1, 2, 9}, []int{1, 2}},
		{[]int{0, 1, 8, 9}, nil},
	} {
		members := make(map[int]Member)
		for _, k := range c.members {
			members[k] = Member{}
		}
		if w.among(members); !slices.Equal(told, c.want) {
			t.Errorf("among %v the witnesses are %v", c.members, told)
		}
	}
}
