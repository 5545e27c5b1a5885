// Package clusterfile reads and writes the files that describe a cluster and its
// nodes: the cluster file that all members share, and one member's folder with its
// key and settings. A mistake in a file is named with its line.
package clusterfile

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/dbft/dbft"
)

// Cluster is the content of a cluster file.
type Cluster struct {
	Name       string
	MaxTxSize  int
	Pipeline   int
	KeyHorizon int
	// Members are the founders, whether or not they have left.
	Members []Member
	// Invitation is nil in format 1.
	Invitation *dbft.Epoch
	// Moved are the entries that only give a later member's address.
	Moved []Member
}

// Member is one entry of a cluster file.
type Member struct {
	// Name is for display, and may be empty.
	Name string
	dbft.Member
}

// The largest values that dbft.Config takes.
const maxTxSizeLimit, maxPipeline, maxKeyHorizon = 16 << 20, 64, 100_000_000

type clusterTOML struct {
	Version    int          `toml:"version"`
	Name       string       `toml:"name"`
	MaxTxSize  int          `toml:"max_tx_size"`
	Pipeline   int          `toml:"pipeline"`
	KeyHorizon int          `toml:"key_horizon"`
	Members    []memberTOML `toml:"member"`
	// Format 2 adds these.
	Founders int          `toml:"founders"`
	Epoch    epochTOML    `toml:"epoch"`
	Former   []memberTOML `toml:"former"`
}

// LoadCluster reads a cluster file by itself. In format 1, all its entries are then founders.
func LoadCluster(path string) (*Cluster, error) { return loadCluster(path) }

// loadCluster takes the entries after those that make the identity of some nodes' data for later members'.
func loadCluster(path string, nodeDirs ...string) (*Cluster, error) {
	// These defaults belong to format 1: they are part of the identity of every
	// cluster whose file leaves them out.
	raw := clusterTOML{MaxTxSize: 1 << 20, Pipeline: 8, KeyHorizon: 100_000}
	doc, err := decode(path, invitationVersion, &raw)
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(
		doc.checkName("name", raw.Name),
		doc.checkRange("max_tx_size", raw.MaxTxSize, 1, maxTxSizeLimit),
		doc.checkRange("pipeline", raw.Pipeline, 1, maxPipeline),
		doc.checkRange("key_horizon", raw.KeyHorizon, 1, maxKeyHorizon),
	); err != nil {
		return nil, err
	}
	if len(raw.Members) == 0 {
		return nil, doc.mistake("", "no [[member]]: add the entry that `cluster keygen` printed for each or, for a running cluster, take the file from `cluster invite`")
	}
	entries, err := doc.readEntries(&raw)
	if err != nil {
		return nil, err
	}
	c := &Cluster{Name: raw.Name, MaxTxSize: raw.MaxTxSize, Pipeline: raw.Pipeline, KeyHorizon: raw.KeyHorizon}
	if raw.Version == invitationVersion {
		err = c.readInvitation(doc, &raw, entries)
	} else if err = doc.refuseInvitation(&raw); err == nil {
		err = c.readFounders(doc, entries, nodeDirs)
	}
	if err != nil {
		return nil, err
	}
	return c, nil
}

func (c *Cluster) readFounders(doc *document, entries []entry, nodeDirs []string) error {
	for _, e := range entries {
		c.Members = append(c.Members, e.Member)
	}
	if n := c.foundersIn(nodeDirs); n < len(entries) {
		c.Members, c.Moved = c.Members[:n:n], c.Members[n:]
	}
	return doc.checkDistinct(entries[:len(c.Members)])
}

// numbered returns the entries that have a number: the founders, and then the later members of the invitation.
func (c *Cluster) numbered() (members []dbft.EpochMember) {
	for number, m := range c.Members {
		members = append(members, dbft.EpochMember{Number: number, Name: m.Name, Member: m.Member})
	}
	if c.Invitation != nil {
		members = append(members, slices.DeleteFunc(slices.Clone(c.Invitation.Members), func(m dbft.EpochMember) bool { return m.Number < len(c.Members) })...)
	}
	return members
}

func (c *Cluster) find(key dbft.PublicKey) (_ dbft.EpochMember, ok bool) {
	for _, m := range c.numbered() {
		if m.Key == key {
			return m, true
		}
	}
	return dbft.EpochMember{}, false
}

// Names returns those that the file has, by member number.
func (c *Cluster) Names() []string {
	members := c.numbered()
	names := make([]string, members[len(members)-1].Number+1)
	for _, m := range members {
		names[m.Number] = m.Name
	}
	return names
}

// Config returns the part of a dbft.Config that the file gives.
func (c *Cluster) Config() dbft.Config {
	cfg := dbft.Config{Name: c.Name, MaxTxSize: c.MaxTxSize, Pipeline: c.Pipeline, KeyHorizon: c.KeyHorizon}
	cfg.Invitation, cfg.Addresses = c.Invitation, make(map[dbft.PublicKey]string)
	for _, m := range c.Members {
		cfg.Members = append(cfg.Members, m.Member)
	}
	for _, m := range c.Moved {
		cfg.Addresses[m.Key] = m.Address
	}
	return cfg
}

// Difference names the first thing that makes other another cluster, or returns "".
// Names, addresses and invitations may differ.
func (c *Cluster) Difference(other *Cluster) string {
	switch {
	case c.Name != other.Name:
		return fmt.Sprintf("name is %q, not %q", c.Name, other.Name)
	case c.MaxTxSize != other.MaxTxSize:
		return fmt.Sprintf("max_tx_size is %d, not %d", c.MaxTxSize, other.MaxTxSize)
	case c.Pipeline != other.Pipeline:
		return fmt.Sprintf("pipeline is %d, not %d", c.Pipeline, other.Pipeline)
	case c.KeyHorizon != other.KeyHorizon:
		return fmt.Sprintf("key_horizon is %d, not %d", c.KeyHorizon, other.KeyHorizon)
	case len(c.Members) != len(other.Members):
		return fmt.Sprintf("there are %d members, not %d", len(c.Members), len(other.Members))
	}
	for i, m := range c.Members {
		if m.Key != other.Members[i].Key {
			return fmt.Sprintf("the key of member %d is %v, not %v", i, m.Key, other.Members[i].Key)
		}
	}
	return ""
}

// String returns the cluster file, with comments, and without the entries that are Moved.
func (c *Cluster) String() string {
	var file strings.Builder
	version := firstVersion
	if c.Invitation != nil {
		version = invitationVersion
	}
	fmt.Fprintf(&file, `# A dbft cluster. Every member holds a copy of this file, which has no secrets.
version = %d

# These settings and the founders' keys, in order, are the cluster's identity.
# They must be the same at every member, and cannot change once a node has run.
name = %q
max_tx_size = %d # bytes
pipeline = %d # heights that run at once
key_horizon = %d # idempotency keys that are remembered
`, version, c.Name, c.MaxTxSize, c.Pipeline, c.KeyHorizon)
	if c.Invitation != nil {
		c.writeInvitation(&file)
		return file.String()
	}
	file.WriteString(`
# The founders are numbered from 0. An address is the UDP host:port at which the
# others reach a member. Names and addresses may change at any time. To add or
# remove a member, leave this file as it is, and see "cluster approve".
`)
	for _, m := range c.Members {
		file.WriteString("\n" + m.Entry())
	}
	return file.String()
}
