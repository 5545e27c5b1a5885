package wire

import (
	"maps"
	"slices"
)

// roster is whom an endpoint knows at one time. It is never changed, so that Send takes no lock.
type roster struct {
	members int
	// links, by number, also has those of former members whose last session runs.
	links   map[int]*link
	byKey   map[PublicKey]*link // of the current members alone
	retired []PublicKey
}

// follow applies each change of members until the endpoint closes.
func (e *endpoint) follow() {
	for {
		select {
		case peers, open := <-e.cfg.Changes:
			if !open {
				return
			}
			added := e.enrol(peers)
			e.transport.follow(peers.Members)
			e.start(added, true)
			for k, l := range e.roster.Load().links {
				if m, listed := peers.Members[k]; listed {
					l.moveTo(m.Address)
				}
			}
		case <-e.ctx.Done():
			return
		}
	}
}

// enrol makes peers the roster, and returns the new links, which have yet to be started.
func (e *endpoint) enrol(peers Peers) (added []*link) {
	e.enrolling.Lock()
	defer e.enrolling.Unlock()
	r := &roster{members: len(peers.Members), links: make(map[int]*link), byKey: make(map[PublicKey]*link), retired: peers.Retired}
	for k, l := range e.roster.Load().links {
		if m, listed := peers.Members[k]; !listed || m.Key != l.pair.theirs {
			l.unlist(errUnlisted)
		}
		r.links[k] = l
	}
	for _, k := range slices.Sorted(maps.Keys(peers.Members)) {
		if k == e.cfg.Self {
			continue
		}
		m, l := peers.Members[k], r.links[k]
		if l == nil || l.listed.Err() != nil {
			l = newLink(e, k, m, l)
			r.links[k], added = l, append(added, l)
		}
		if r.byKey[m.Key] == nil {
			r.byKey[m.Key] = l
		}
	}
	e.roster.Store(r)
	e.witnesses.among(peers.Members)
	return added
}

// start keeps each link until its peer has left.
func (e *endpoint) start(links []*link, urgent bool) {
	for _, l := range links {
		e.workers.Go(func() {
			l.keep(urgent)
			e.forget(l)
		})
	}
}

func (e *endpoint) forget(l *link) {
	e.enrolling.Lock()
	defer e.enrolling.Unlock()
	if r := *e.roster.Load(); r.links[l.peer] == l && e.ctx.Err() == nil { // a closed endpoint keeps its Stats
		r.links = maps.Clone(r.links)
		delete(r.links, l.peer)
		e.roster.Store(&r)
	}
}
