package control

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

// Request is a change as an operator names it.
type Request struct {
	// Add is zero, or the newcomer's entry.
	Add remote.Entry
	// Remove is empty, or a member's address, name, number or key. Names and addresses differ from
	// file to file, so the change has only the key.
	Remove string
}

// Plan is what a request comes to in one epoch.
type Plan struct {
	Change remote.Change
	// Leaver is set if the change removes a member.
	Leaver remote.Member
	// IsDone means that the change is decided or made. Then the rest is not set.
	IsDone bool

	Epoch         uint64
	Before, After instance.Group
	// Stayers are the members of both epochs.
	Stayers []remote.Member
	// Replaces, unless zero, is this member's earlier approval of another change.
	Replaces remote.Change
	// Known names the members in it.
	Known *remote.Membership

	mistake error
}

// Live counts the next epoch's members that are, the newcomer included: it cannot start any sooner.
func (p *Plan) Live() int { return countLive(p.Stayers) + p.After.N - len(p.Stayers) }

// IsViable reports whether they are a quorum.
func (p *Plan) IsViable() bool { return p.Live() >= p.After.Quorum() }

// NeedsNewcomer reports whether they are a quorum only with the newcomer.
func (p *Plan) NeedsNewcomer() bool { return p.IsViable() && countLive(p.Stayers) < p.After.Quorum() }

func countLive(members []remote.Member) (live int) {
	for _, m := range members {
		if m.Live {
			live++
		}
	}
	return live
}

func quorumOf(n int) int { return instance.Group{N: n}.Quorum() }

func (r Request) adds() bool { return r.Add != remote.Entry{} }

func (r Request) names(m remote.Member) bool {
	name := strings.TrimSpace(r.Remove)
	return name != "" && (name == strconv.Itoa(m.Number) || name == strings.TrimSpace(m.Name) ||
		clusterfile.SameAddress(name, m.Address) || strings.EqualFold(name, m.Key.String()))
}

func (r Request) namedAmong(members []remote.Member) []remote.Member {
	return slices.DeleteFunc(slices.Clone(members), func(m remote.Member) bool { return !r.names(m) })
}

// decision finds a change that is decided or made.
func decision(m *remote.Membership, matches func(remote.Change) bool) (_ remote.Change, ok bool) {
	changes := slices.Clone(m.Made)
	for _, p := range m.Pending {
		if p.Decided {
			changes = append(changes, p.Change)
		}
	}
	if i := slices.IndexFunc(changes, matches); i >= 0 {
		return changes[i], true
	}
	return remote.Change{}, false
}

func ownApproval(m *remote.Membership) remote.Change {
	if i := slices.IndexFunc(m.Pending, func(p remote.PendingChange) bool { return slices.Contains(p.Approvers, m.Self) }); i >= 0 {
		return m.Pending[i].Change
	}
	return remote.Change{}
}

func (r Request) plan(m *remote.Membership) Plan {
	if done, ok := r.done(m); ok {
		return done
	}
	p := Plan{Change: remote.Change{Add: r.Add}, Epoch: m.Epoch, Before: instance.Group{N: m.N}, Stayers: slices.Clone(m.Members), Known: m}
	if p.mistake = r.checkKey(m); p.mistake != nil {
		return p
	}
	if r.Remove != "" {
		if p.Leaver, p.mistake = r.leaver(m); p.mistake != nil {
			return p
		}
		p.Change.Remove = p.Leaver.Key
		p.Stayers = slices.DeleteFunc(p.Stayers, func(member remote.Member) bool { return member.Key == p.Leaver.Key })
	}
	if p.After.N = len(p.Stayers); r.adds() {
		p.After.N++
		p.mistake = r.checkNewcomer(p.Stayers)
	}
	if len(p.Stayers) == 0 {
		p.mistake = errors.New("the only member cannot leave; add another first, and then remove this one")
	} else if p.After.N > dbft.MaxMembers {
		p.mistake = fmt.Errorf("a cluster has at most %d members", dbft.MaxMembers)
	}
	if earlier := ownApproval(m); earlier != p.Change {
		p.Replaces = earlier
	}
	return p
}

// done looks for the request among the changes that are decided or made. A key is added once, so a
// newcomer's identifies the change, even if the leaver's name and address have passed to its successor.
// Once that newcomer has left, the request is one to use its key again.
func (r Request) done(m *remote.Membership) (_ Plan, ok bool) {
	if r.adds() {
		c, ok := decision(m, func(c remote.Change) bool { return c.Add == r.Add })
		leaver, _ := m.Find(c.Remove)
		hasLeft := slices.ContainsFunc(m.Former, func(former remote.Member) bool { return former.Key == r.Add.Key })
		removes := c.Remove != dbft.PublicKey{}
		return Plan{Change: c, Leaver: leaver, IsDone: true}, ok && !hasLeft && removes == (r.Remove != "") && (!removes || r.names(leaver))
	}
	named := r.namedAmong(m.Members)
	if len(named) > 1 {
		return Plan{}, false
	} else if len(named) == 0 {
		named = r.namedAmong(m.Former)
	}
	for _, leaver := range slices.Backward(named) {
		if c, ok := decision(m, func(c remote.Change) bool { return c.Remove == leaver.Key }); ok {
			return Plan{Change: c, Leaver: leaver, IsDone: true}, true
		}
	}
	return Plan{}, false
}

func (r Request) leaver(m *remote.Membership) (remote.Member, error) {
	switch named := r.namedAmong(m.Members); {
	case len(named) == 1:
		return named[0], nil
	case len(named) > 1:
		return remote.Member{}, fmt.Errorf("%q could be member %d or member %d; name it by its key, which `cluster members` shows", r.Remove, named[0].Number, named[1].Number)
	case len(r.namedAmong(m.Former)) > 0:
		return remote.Member{}, fmt.Errorf("%q has left already, by another change; drop --remove", r.Remove)
	}
	return remote.Member{}, fmt.Errorf("no member has the address, name or number %q; `cluster members` lists them", r.Remove)
}

func (r Request) checkKey(m *remote.Membership) error {
	if twin, ok := m.Find(r.Add.Key); ok && slices.Contains(m.Former, twin) {
		return fmt.Errorf("the key to add is that of member %d, which has left, and is never taken back; make a new one with `cluster keygen`", twin.Number)
	} else if ok {
		return fmt.Errorf("the key to add is that of member %d already; a newcomer or a successor needs its own, from `cluster keygen`", twin.Number)
	}
	return nil
}

func (r Request) checkNewcomer(stayers []remote.Member) error {
	for _, stayer := range stayers {
		if field := inFile(r.Add).SharedField(inFile(stayer.Entry)); field != "" {
			return fmt.Errorf("the newcomer has the same %s as member %d; give it its own, or remove that member in the same change", field, stayer.Number)
		}
	}
	return nil
}

func inFile(e remote.Entry) clusterfile.Member {
	return clusterfile.Member{Name: e.Name, Member: dbft.Member{Address: e.Address, Key: e.Key}}
}
