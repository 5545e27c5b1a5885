package wire

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quic-go/quic-go"
)

func TestEachStreamDeliversEverythingInOrder(t *testing.T) {
	onBothNetworks(t, func(t *testing.T, network Network, configs []Config) {
		a, b := linked(t, network, configs)
		const seed = 1
		sent := randomMessages(rand.New(rand.NewPCG(seed, 0)), 3000)
		for chunk := range slices.Chunk(sent, 7) {
			a.Send(1, chunk)
		}
		var got []Message
		for len(got) < len(sent) {
			got = append(got, b.next("receive").msgs...)
		}
		byStream := func(x, y Message) int { return int(streamOf(&x)) - int(streamOf(&y)) }
		slices.SortStableFunc(sent, byStream)
		slices.SortStableFunc(got, byStream)
		if !reflect.DeepEqual(got, sent) {
			t.Fatalf("seed %d: the messages differ", seed)
		}
		if stats := b.Stats(0); stats.MessagesReceived != uint64(len(sent)) || stats.FramesReceived >= stats.MessagesReceived {
			t.Fatalf("for %d messages: %+v", len(sent), stats)
		}
	})
}

func TestALinkComesBackWhicheverEndRestarts(t *testing.T) {
	onBothNetworks(t, func(t *testing.T, network Network, configs []Config) {
		var peers [2]*peer
		peers[0], peers[1] = linked(t, network, configs)
		for k := range peers {
			other := peers[1-k]
			peers[k].leave()
			other.next("down")
			other.Send(k, status(1)) // dropped
			peers[k] = start(t, network, configs[k])
			peers[k].next("up")
			other.next("up")
			other.Send(k, status(2))
			if got := peers[k].next("receive").msgs; !reflect.DeepEqual(got, status(2)) {
				t.Fatalf("the new session began with %v", got)
			}
		}
	})
}

func TestAPeerThatDiedSilentlyIsNoticedByAStatelessReset(t *testing.T) {
	network, configs := loopbackOf(t, 2)
	for i := range configs { // so many that no connection times out within the test
		for range 100 {
			configs[i].Cluster.Members = append(configs[i].Cluster.Members, configs[i].Cluster.Members[0])
		}
	}
	a, b := linked(t, network, configs)
	old := b.session(0)
	_ = a.Endpoint.(*endpoint).transport.close() // as in a crash, nobody is told
	close(a.closing)
	_ = a.Close()
	a.Endpoint = start(t, network, configs[0]).Endpoint
	old.signal(voteStream) // a heartbeat, unless a packet under way has drawn the reset already
	if cause := b.next("down").cause; !errors.As(cause, new(*quic.StatelessResetError)) {
		t.Fatalf("the session ended with %v", cause)
	}
	b.next("up")
}

func TestVotesOvertakePayloadsThatAreHeldUp(t *testing.T) {
	onBothNetworks(t, func(t *testing.T, network Network, configs []Config) {
		votes := make(chan struct{})
		a := start(t, network, configs[0])
		b, err := network.Join(configs[1], payloadBlocker{votes: votes, done: t.Context().Done()})
		must(t, err)
		t.Cleanup(func() { _ = b.Close() })
		a.next("up")
		a.Send(1, slices.Repeat([]Message{withPayload(Init, 1, make([]byte, testMaxPayload))}, 20))
		for range 100 {
			a.Send(1, status(1))
			<-votes
		}
		if sent := a.Stats(1).BytesSent; sent >= 20*testMaxPayload {
			t.Fatalf("nothing was held up: %d bytes left", sent)
		}
	})
}

// payloadBlocker takes votes, and never returns from a payload.
type payloadBlocker struct {
	votes chan<- struct{}
	done  <-chan struct{}
}

func (payloadBlocker) Up(int)             {}
func (payloadBlocker) Down(int, error)    {}
func (payloadBlocker) Refused(int, error) {}

func (b payloadBlocker) Receive(_ int, msgs []Message) {
	if msgs[0].Kind.HasPayload() {
		b.votes = nil
	}
	select {
	case b.votes <- struct{}{}:
	case <-b.done:
	}
}

func TestAPeerThatDoesNotReadLosesItsSession(t *testing.T) {
	onBothNetworks(t, func(t *testing.T, network Network, configs []Config) {
		a, _ := linked(t, network, configs)
		a.Send(1, slices.Repeat([]Message{withPayload(Init, 1, make([]byte, testMaxPayload))}, 100))
		if cause := a.next("down").cause; !errors.Is(cause, ErrBacklog) {
			t.Fatalf("the session ended with %v", cause)
		}
	})
}

func TestDrainWaitsForTheReader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := linked(t, NewMemory(), configsAt(make([]string, 2)))
		const count = 40
		a.Send(1, slices.Repeat([]Message{withPayload(Part, 1, make([]byte, testMaxPayload))}, count))
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		if err := a.Drain(ctx, 1); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("with nobody reading: %v", err)
		}
		go func() {
			for range count {
				<-b.events
			}
		}()
		if err := a.Drain(t.Context(), 1); err != nil || a.Stats(1).MessagesSent != count {
			t.Fatalf("after %d of %d messages: %v", a.Stats(1).MessagesSent, count, err)
		}
		synctest.Wait()
	})
}

func TestHostNamesAndIPv6(t *testing.T) {
	for _, host := range []string{"localhost", "::1"} {
		t.Run(host, func(t *testing.T) {
			network := &loopback{held: make(map[netip.AddrPort]net.PacketConn)}
			var addresses []string
			for range 2 {
				socket, err := listenAt(t.Context(), system{}, net.JoinHostPort(host, "0"))
				if err != nil {
					t.Skipf("this machine has no %s: %v", host, err)
				}
				_, port, _ := net.SplitHostPort(socket.LocalAddr().String())
				addresses = append(addresses, net.JoinHostPort(host, port))
				network.held[addressOf(socket.LocalAddr())] = socket
			}
			a, b := linked(t, network, configsAt(addresses))
			b.Send(0, status(1))
			a.next("receive")
		})
	}
}

func TestABusyPortIsAnError(t *testing.T) {
	network, configs := loopbackOf(t, 1)
	start(t, network, configs[0])
	if _, err := (QUIC{}).Join(configs[0], nil); err == nil {
		t.Fatal("two members share a port")
	}
}

func TestStrangersNeitherBreakLinksNorKeepAMemberOut(t *testing.T) {
	network, configs := loopbackOf(t, 3)
	a, b := linked(t, network, configs)
	port := a.Endpoint.(*endpoint).transport.(*quicPort)
	address := port.main.current.Load().transport.Conn.LocalAddr()
	socket, err := listenAt(t.Context(), system{}, "127.0.0.1:0")
	must(t, err)
	defer func() { _ = socket.Close() }()

	const seed = 1
	random := rand.NewChaCha8([32]byte{seed})
	for i := range 5000 {
		junk := make([]byte, 1+i%1400)
		_, _ = random.Read(junk)
		_, _ = socket.WriteTo(junk, address)
	}

	strangers := &quic.Transport{Conn: socket}
	defer func() { _ = strangers.Close() }()
	count := 1000
	if testing.Short() {
		count = 2 * maxStrangers
	}
	for i := range count {
		if _, err := strangers.Dial(t.Context(), address, clientTLS(), nil); err != nil {
			t.Fatalf("stranger %d: %v", i, err)
		}
		if admitted := port.admission.strangers(); admitted > maxStrangers {
			t.Fatalf("%d strangers are admitted", admitted)
		}
		if i == count/2 { // the first event since the start, so the link has held
			b.Send(0, status(1))
			a.next("receive")
			b.leave()
			a.next("down")
			b = start(t, network, configs[1])
		}
	}
	a.next("up")
	b.next("up")
	b.Send(0, status(2))
	a.next("receive")
}

func TestAMembersVerifiedAddressIsAdmittedWhenStrangersStallInTLS(t *testing.T) {
	l, member := newAdmission(), netip.MustParseAddrPort("127.0.0.1:1")
	l.expect(1, member)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	admitted := func(from netip.AddrPort, verified bool) (count int) {
		for ; ; count++ {
			_, err := l.admit(ctx, &quic.ClientInfo{RemoteAddr: net.UDPAddrFromAddrPort(from), AddrVerified: verified})
			if errors.Is(err, errTooManyCalls) {
				return count
			}
		}
	}
	if got := admitted(netip.MustParseAddrPort("127.0.0.1:2"), true); got != maxStrangers || !l.crowded() {
		t.Fatalf("%d strangers got in", got)
	}
	if got := admitted(member, false); got != 0 {
		t.Fatalf("%d got in on an address that they had not proved", got)
	}
	if got := admitted(member, true); got != callsPerMember {
		t.Fatalf("the member had %d calls admitted", got)
	}
}
