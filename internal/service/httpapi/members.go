package httpapi

import (
	"cmp"
	"errors"
	"net/http"
	"slices"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

func (a *API) serveMembers(w http.ResponseWriter, _ *http.Request) error {
	writeJSON(w, http.StatusOK, a.Membership())
	return nil
}

// Membership describes the members, also once the node has stopped.
func (a *API) Membership() remote.Membership {
	status, known := a.node.Status(), a.node.Membership()
	e := known.Epoch
	m := remote.Membership{
		Epoch: e.Number, EpochHeight: e.Height, EpochBlockHash: e.BlockHash, N: len(e.Members), T: instance.Group{N: len(e.Members)}.T(),
		Former: []remote.Member{}, Pending: []remote.PendingChange{}, Made: []remote.Change{},
		Self: status.Self, Height: status.Height, CatchingUp: status.CatchingUp, Removed: a.isRemoved(e, status.Self), Waiting: status.Waiting,
	}
	for _, member := range e.Members {
		m.Members = append(m.Members, a.describeMember(member, &status))
	}
	for _, member := range a.numberedUpTo(known) {
		if !hasMember(e, member.Number) {
			m.Former = append(m.Former, a.describeMember(member, &dbft.Status{}))
		}
	}
	for _, p := range known.Pending {
		m.Pending = append(m.Pending, remote.PendingChange{Change: remote.FromChange(p.Change), Approvers: p.Approvers, Decided: p.Decided})
	}
	for _, c := range known.Made {
		m.Made = append(m.Made, remote.FromChange(c))
	}
	return m
}

func hasMember(e dbft.Epoch, number int) bool {
	return slices.ContainsFunc(e.Members, func(m dbft.EpochMember) bool { return m.Number == number })
}

func (a *API) isRemoved(e dbft.Epoch, self int) bool {
	return !hasMember(e, self) || errors.Is(a.node.Err(), dbft.ErrRemoved)
}

// isLeaving holds from the decision on.
func (a *API) isLeaving(self int) bool {
	known := a.node.Membership()
	return a.isRemoved(known.Epoch, self) || slices.ContainsFunc(known.Pending, func(p dbft.PendingChange) bool {
		return p.Decided && slices.ContainsFunc(known.Epoch.Members, func(m dbft.EpochMember) bool { return m.Number == self && m.Key == p.Change.Remove })
	})
}

func (a *API) describeMember(m dbft.EpochMember, status *dbft.Status) remote.Member {
	described := remote.Member{Number: m.Number, Entry: remote.Entry{Name: a.nameOf(m.Number, m.Name), Address: m.Address, Key: m.Key}}
	if m.Number < len(status.Members) {
		s := status.Members[m.Number]
		described.Live, described.Rejoining, described.Height = (s.Linked || m.Number == status.Self) && !s.Rejoining, s.Rejoining, s.Height
	}
	return described
}

// nameOf puts the cluster file's name before the chain's.
func (a *API) nameOf(number int, inChain string) string {
	if number < len(a.cfg.Names) {
		return cmp.Or(a.cfg.Names[number], inChain)
	}
	return inChain
}

// numberedUpTo returns all that have been members up to the current epoch, as far as the chain has come.
func (a *API) numberedUpTo(known dbft.Membership) (all []dbft.EpochMember) {
	file := &a.cfg.File
	for number, m := range file.Members {
		all = append(all, dbft.EpochMember{Number: number, Member: m})
	}
	for _, c := range known.Made[:min(uint64(len(known.Made)), known.Epoch.Number)] {
		if c.Add != (dbft.Member{}) {
			c.Add.Address = cmp.Or(file.Addresses[c.Add.Key], c.Add.Address)
			all = append(all, dbft.EpochMember{Number: len(all), Name: c.Name, Member: c.Add})
		}
	}
	if file.Invitation != nil {
		for _, m := range file.Invitation.Members {
			if m.Number < len(all) {
				all[m.Number].Address = m.Address
			}
		}
	}
	return all
}
