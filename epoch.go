package dbft

import (
	"cmp"
	"slices"

	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/wire"
)

// Epoch is a run of blocks with the same members. Each change of members begins another.
type Epoch struct {
	// Number counts from 0.
	Number uint64
	// Height and BlockHash are those of the last block before it, and zero in epoch 0.
	Height    uint64
	BlockHash Hash
	// Members are in the order of their numbers.
	Members []EpochMember
}

// EpochMember is one of an epoch's members.
type EpochMember struct {
	// Number is its own for life, and never given to another.
	Number int
	// Name is the one with which it was added. A founder has none.
	Name string
	// Member has, except in Block.Next, the address at which this node would call it.
	Member
}

func (e *Epoch) internal() *chain.Epoch {
	if e == nil || e.Number == 0 {
		return nil
	}
	internal := &chain.Epoch{Number: uint32(e.Number), Since: e.Height, Hash: chain.Hash(e.BlockHash)}
	for _, m := range e.Members {
		internal.Members = append(internal.Members, chain.Member{Number: m.Number, Key: chain.Key(m.Key), Address: m.Address, Name: m.Name})
	}
	return internal
}

func epochOf(e *chain.Epoch) Epoch {
	epoch := Epoch{Number: uint64(e.Number), Height: e.Since, BlockHash: Hash(e.Hash)}
	for _, m := range e.Members {
		epoch.Members = append(epoch.Members, EpochMember{m.Number, m.Name, Member{Address: m.Address, Key: PublicKey(m.Key)}})
	}
	return epoch
}

// member finds one by its key.
func (e *Epoch) member(key PublicKey) (m EpochMember, ok bool) {
	if i := slices.IndexFunc(e.Members, func(m EpochMember) bool { return m.Key == key }); i >= 0 {
		return e.Members[i], true
	}
	return m, false
}

// describe is epochOf with the addresses that this node calls.
func (c *Config) describe(e *chain.Epoch) Epoch {
	epoch := epochOf(e)
	for i, m := range e.Members {
		epoch.Members[i].Address = c.addressOf(m)
	}
	return epoch
}

func (c *Config) addressOf(m chain.Member) string {
	var invited EpochMember
	if c.Invitation != nil {
		invited, _ = c.Invitation.member(PublicKey(m.Key))
	}
	if m.Number < len(c.Members) {
		m.Address = c.Members[m.Number].Address
	}
	return cmp.Or(c.Addresses[PublicKey(m.Key)], invited.Address, m.Address)
}

func (c *Config) founders() (keys []chain.Key) {
	for _, m := range c.Members {
		keys = append(keys, chain.Key(m.Key))
	}
	return keys
}

// peers links with the trusted epoch's members, and turns away those who have left and are needed no more.
func (c *Config) peers(m replica.Membership) wire.Peers {
	p := wire.Peers{Members: make(map[int]Member)}
	for _, member := range c.describe(m.Trusted).Members {
		p.Members[member.Number] = member.Member
	}
	if leaver, ok := m.Leaver(); ok {
		p.Members[leaver.Number] = Member{Address: c.addressOf(leaver), Key: PublicKey(leaver.Key)}
	}
	for _, key := range m.Settled.Retired() {
		p.Retired = append(p.Retired, PublicKey(key))
	}
	return p
}
