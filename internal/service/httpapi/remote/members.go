package remote

import (
	"context"
	"slices"

	"github.com/dbft/dbft"
)

// Membership is a [dbft.Membership], with what the cluster file and the node's status add to it.
type Membership struct {
	Epoch uint64 `json:"epoch"`
	// EpochHeight and EpochBlockHash are those of the last block before the epoch.
	EpochHeight    uint64    `json:"epoch_height"`
	EpochBlockHash dbft.Hash `json:"epoch_block_hash"`
	N              int       `json:"n"`
	T              int       `json:"t"`
	// Members and Former are in the order of their numbers.
	Members []Member        `json:"members"`
	Former  []Member        `json:"former"`
	Pending []PendingChange `json:"pending"`
	// Made has the change that has ended each epoch, as far as the node's chain has come.
	Made []Change `json:"made"`

	// The rest is about the node that answers.
	Self       int    `json:"self"`
	Height     uint64 `json:"height"`
	CatchingUp bool   `json:"catching_up"`
	Removed    bool   `json:"removed"`
	Waiting    string `json:"waiting"`
}

// Entry is what keygen prints.
type Entry struct {
	Name    string         `json:"name"`
	Address string         `json:"address"`
	Key     dbft.PublicKey `json:"key"`
}

// Member is a current or a former one.
type Member struct {
	Number int `json:"member"`
	Entry
	// Live means that it is the node itself or has a link to it, and is not rejoining.
	Live      bool   `json:"live"`
	Rejoining bool   `json:"rejoining"`
	Height    uint64 `json:"height"`
}

// Change is a [dbft.Change].
type Change struct {
	Add    Entry          `json:"add,omitzero"`
	Remove dbft.PublicKey `json:"remove,omitzero"`
}

// PendingChange is a [dbft.PendingChange].
type PendingChange struct {
	Change
	Approvers []int `json:"approvers"`
	Decided   bool  `json:"decided"`
}

// FromChange describes a change.
func FromChange(c dbft.Change) Change {
	return Change{Entry{c.Name, c.Add.Address, c.Add.Key}, c.Remove}
}

// ToChange is the inverse of FromChange.
func (c Change) ToChange() dbft.Change {
	return dbft.Change{Add: dbft.Member{Address: c.Add.Address, Key: c.Add.Key}, Name: c.Add.Name, Remove: c.Remove}
}

// ToEpoch returns the current epoch.
func (m *Membership) ToEpoch() dbft.Epoch {
	e := dbft.Epoch{Number: m.Epoch, Height: m.EpochHeight, BlockHash: m.EpochBlockHash}
	for _, member := range m.Members {
		e.Members = append(e.Members, dbft.EpochMember{Number: member.Number, Name: member.Name, Member: dbft.Member{Address: member.Address, Key: member.Key}})
	}
	return e
}

// Find returns the current or former member with a key.
func (m *Membership) Find(key dbft.PublicKey) (_ Member, ok bool) {
	all := slices.Concat(m.Members, m.Former)
	if i := slices.IndexFunc(all, func(member Member) bool { return member.Key == key }); i >= 0 {
		return all[i], true
	}
	return Member{}, false
}

// Membership asks for the members and the pending changes.
func (n *Node) Membership(ctx context.Context) (Membership, error) {
	return call[Membership](ctx, n, "/v1/members", nil, maxAnswer)
}
