package wire

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"testing"

	"github.com/quic-go/quic-go"
)

func TestStrangersNeitherBreakLinksNorKeepAMemberOut(t *testing.T) {
	network, configs := loopbackOf(t, 3)
	a, b := linked(t, network, configs)
	port := a.Endpoint.(*endpoint).transport.(*quicPort)
	socket, err := listenUDP("127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = socket.Close() }()

	const seed = 1
	random := rand.NewChaCha8([32]byte{seed})
	for i := range 5000 {
		junk := make([]byte, 1+i%1400)
		_, _ = random.Read(junk)
		_, _ = socket.WriteTo(junk, port.socket.LocalAddr())
	}

	strangers := &quic.Transport{Conn: socket}
	defer func() { _ = strangers.Close() }()
	count := 1000
	if testing.Short() {
		count = 2 * maxStrangers
	}
	for i := range count {
		if _, err := strangers.Dial(t.Context(), port.socket.LocalAddr(), clientTLS(), nil); err != nil {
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
