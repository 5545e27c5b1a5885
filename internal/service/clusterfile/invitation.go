package clusterfile

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/dbft/dbft"
)

// Format 2 is a cluster file with an invitation. Each member has one entry, so an address is edited
// in one place. The founders that have left are there too, since their keys are part of the identity.

type epochTOML struct {
	Number    int    `toml:"number"`
	Height    int64  `toml:"height"`
	BlockHash string `toml:"block_hash"`
}

// refuseInvitation is for a file of format 1, which older programs must be able to read.
func (d *document) refuseInvitation(raw *clusterTOML) error {
	keys := []string{"founders", "epoch", "former"}
	for i := range raw.Members {
		keys = append(keys, memberKey(i, "number"))
	}
	if i := slices.IndexFunc(keys, d.has); i >= 0 {
		return d.mistake(keys[i], "unknown key %q: it belongs in a file that `cluster invite` has printed, which has version = %d", keys[i], invitationVersion)
	}
	return nil
}

func (c *Cluster) readInvitation(doc *document, raw *clusterTOML, entries []entry) error {
	c.Invitation = &dbft.Epoch{Number: uint64(raw.Epoch.Number), Height: uint64(raw.Epoch.Height)}
	if err := cmp.Or(
		doc.checkRange("founders", raw.Founders, 1, dbft.MaxMembers),
		doc.checkRange("epoch.number", raw.Epoch.Number, 1, math.MaxInt32-dbft.MaxMembers),
	); err != nil {
		return err
	} else if raw.Epoch.Height < int64(raw.Epoch.Number) {
		return doc.mistake("epoch.height", "epoch %d cannot begin after height %d", raw.Epoch.Number, raw.Epoch.Height)
	} else if err := c.Invitation.BlockHash.UnmarshalText([]byte(strings.TrimSpace(raw.Epoch.BlockHash))); err != nil {
		return doc.mistake("epoch.block_hash", "block_hash: %w", err)
	}
	c.Members = make([]Member, raw.Founders)
	var current []entry
	for i, e := range entries {
		highest := raw.Founders + raw.Epoch.Number - 1 // each change adds one at most
		if e.isFormer {
			highest = raw.Founders - 1
		} else if e.number == nil {
			c.Moved = append(c.Moved, e.Member)
			continue
		}
		if e.number == nil || *e.number < 0 || *e.number > highest {
			return doc.mistake(e.field("number"), "this entry needs its number, which is 0 to %d", highest)
		} else if k := slices.IndexFunc(entries[:i], func(other entry) bool { return other.number != nil && *other.number == *e.number }); k >= 0 {
			return doc.duplicate(e, entries[k], "number")
		}
		if *e.number < raw.Founders {
			c.Members[*e.number] = e.Member
		}
		if !e.isFormer {
			current = append(current, e)
			c.Invitation.Members = append(c.Invitation.Members, dbft.EpochMember{Number: *e.number, Name: e.Name, Member: e.Member.Member})
		}
	}
	if k := slices.Index(c.Members, Member{}); k >= 0 {
		return doc.mistake("founders", "the entry with number = %d is missing; %s", k, foundersStay)
	} else if len(current) == 0 {
		return doc.mistake("epoch", "no [[member]] has a number; take a fresh file from `cluster invite`")
	}
	slices.SortFunc(c.Invitation.Members, func(a, b dbft.EpochMember) int { return a.Number - b.Number })
	return doc.checkDistinct(current)
}

const foundersStay = "a founder's entry stays even when it has left, since its key is part of the cluster's identity: " +
	"put it back, and change the members with `cluster approve`"

// Invite returns the cluster's file for an epoch's members. In epoch 0 that has format 1.
func (c *Cluster) Invite(e dbft.Epoch) *Cluster {
	invited := *c
	invited.Members, invited.Invitation, invited.Moved = slices.Clone(c.Members), nil, nil
	e.Members = slices.Clone(e.Members)
	for i, m := range e.Members {
		// The chain takes names that a file does not.
		if CheckName(m.Name) != nil || slices.ContainsFunc(e.Members[:i], func(other dbft.EpochMember) bool { return other.Name == m.Name }) {
			e.Members[i].Name = ""
		}
		if m.Number < len(c.Members) {
			invited.Members[m.Number] = Member{e.Members[i].Name, m.Member}
		}
	}
	if e.Number > 0 {
		invited.Invitation = &e
	}
	return &invited
}

// HasRemoved reports whether the invitation shows that a member has left.
func (c *Cluster) HasRemoved(number int) bool {
	if c.Invitation == nil {
		return false
	}
	members := c.Invitation.Members
	return number < max(len(c.Members), members[len(members)-1].Number) &&
		!slices.ContainsFunc(members, func(m dbft.EpochMember) bool { return m.Number == number })
}

func (c *Cluster) writeInvitation(file *strings.Builder) {
	fmt.Fprintf(file, `founders = %d # the first members, who are numbered from 0

# The invitation. The node trusts it: after this block, the members are those below.
[epoch]
number = %d
height = %d
block_hash = %q

# An address is the UDP host:port at which the others reach a member. Names and addresses
# may change at any time. The node learns of later changes of members from the chain.
`, len(c.Members), c.Invitation.Number, c.Invitation.Height, c.Invitation.BlockHash)
	for _, m := range c.Invitation.Members {
		fmt.Fprintf(file, "\n[[member]]\nnumber = %d\n%s", m.Number, Member{m.Name, m.Member}.fields())
	}
	for number, m := range c.Members {
		if c.HasRemoved(number) {
			fmt.Fprintf(file, "\n[[former]] # a founder that has left\nnumber = %d\n%s", number, m.fields())
		}
	}
}
