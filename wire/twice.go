package wire

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/dbft/dbft/instance"
)

// incarnation tells one run of a member from another. It is drawn at each Join.
type incarnation [16]byte

// moment orders the events of one link.
type moment uint64

// maxCopies bounds the incarnations of a peer that are remembered.
const maxCopies = 4

// copies tells a peer that runs twice from one that restarts. A handshake shows that its
// other end was alive at some time between its beginning and its end. So if each of two
// incarnations has answered a handshake that began after the other was first met, their
// lives overlap. No delay makes restarts look like that, and no third member has a say.
type copies struct {
	mu    sync.Mutex
	clock moment
	known []sighting // the one that was met last comes last
}

type sighting struct {
	incarnation            incarnation
	address                string
	bornBefore, aliveAfter moment
	heard                  time.Time
}

func (c *copies) now() moment {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.clock++
	return c.clock
}

// meet notes a handshake. It returns the address of another incarnation that has lived at
// the same time as this one, if that was heard of so recently.
func (c *copies) meet(who incarnation, address string, began moment, recently time.Duration) (other string, found bool) {
	this := sighting{who, address, c.now(), began, time.Now()}
	c.mu.Lock()
	defer c.mu.Unlock()
	if i := c.indexOf(who); i >= 0 {
		this.bornBefore, this.aliveAfter = c.known[i].bornBefore, max(began, c.known[i].aliveAfter)
		c.known = slices.Delete(c.known, i, i+1)
	} else if len(c.known) == maxCopies {
		c.known = slices.Delete(c.known, 0, 1)
	}
	for _, that := range c.known {
		if this.aliveAfter > that.bornBefore && that.aliveAfter > this.bornBefore && time.Since(that.heard) < recently {
			other, found = that.address, true
		}
	}
	c.known = append(c.known, this)
	return other, found
}

// stillThere notes that an incarnation has had a session until now.
func (c *copies) stillThere(who incarnation) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if i := c.indexOf(who); i >= 0 {
		c.known[i].heard = time.Now()
	}
}

func (c *copies) indexOf(who incarnation) int {
	return slices.IndexFunc(c.known, func(s sighting) bool { return s.incarnation == who })
}

// witnesses are the peers that say that this member is running twice.
type witnesses struct {
	tell func([]int)

	mu      sync.Mutex
	members map[int]Member
	until   map[int]time.Time // when each one's word expires
	told    []int
}

// among says whose word counts.
func (w *witnesses) among(members map[int]Member) { w.change(func() { w.members = members }) }

func (w *witnesses) add(peer int, lasting time.Duration) {
	w.change(func() { w.until[peer] = time.Now().Add(lasting) })
}

func (w *witnesses) remove(peer int) { w.change(func() { delete(w.until, peer) }) }

// expire forgets the witnesses that do not repeat themselves, until ctx ends.
func (w *witnesses) expire(ctx context.Context) {
	for sleep(ctx, time.Second) {
		w.change(func() {})
	}
}

func (w *witnesses) change(apply func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	apply()
	maps.DeleteFunc(w.until, func(peer int, until time.Time) bool {
		_, listed := w.members[peer]
		return !listed || time.Now().After(until)
	})
	var enough []int
	if len(w.until) >= (instance.Group{N: len(w.members)}).OneCorrect() {
		enough = slices.Sorted(maps.Keys(w.until))
	}
	if !slices.Equal(enough, w.told) {
		w.told = enough
		w.tell(slices.Clone(enough))
	}
}
