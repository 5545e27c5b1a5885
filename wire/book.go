package wire

import (
	"context"
	"net/netip"
	"slices"
	"time"
)

// maxAddresses bounds how many of a name's addresses one call tries.
const maxAddresses = 8

// addressBook is what a member's address last resolved to. A member that moves gets a new one.
type addressBook struct {
	member int
	listed string

	addresses []netip.AddrPort
	calls     int
}

func (p *quicPort) follow(members map[int]Member) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for k, book := range p.books {
		if m, listed := members[k]; !listed || m.Address != book.listed {
			delete(p.books, k)
			delete(p.greeted, literalIn(book.listed))
			p.admission.forget(k)
		}
	}
	for k, m := range members {
		if p.books[k] == nil {
			p.books[k] = &addressBook{member: k, listed: m.Address}
			p.admission.expect(k, literalIn(m.Address))
		}
	}
}

func (p *quicPort) members() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.books)
}

// bookOf returns nil for a number that is no member's.
func (p *quicPort) bookOf(member int) *addressBook {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.books[member]
}

// addressesIn looks a member up. If that fails, it also returns what it found last. Each call
// starts at another address, since one that answers may not be the member's.
func (p *quicPort) addressesIn(ctx context.Context, book *addressBook, wait time.Duration) ([]netip.AddrPort, error) {
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	found, err := resolve(ctx, p.host, book.listed)
	p.mu.Lock()
	defer p.mu.Unlock()
	if err == nil && p.books[book.member] == book {
		book.addresses = found
		p.admission.expect(book.member, found...)
	}
	all := book.addresses
	first := book.calls % max(len(all), 1)
	book.calls++
	return slices.Concat(all[first:], all[:first])[:min(len(all), maxAddresses)], err
}
