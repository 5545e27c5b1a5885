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
	Members    []Member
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
}

type memberTOML struct {
	Name    string `toml:"name"`
	Address string `toml:"address"`
	Key     string `toml:"key"`
}

// LoadCluster reads a cluster file.
func LoadCluster(path string) (*Cluster, error) {
	// These defaults belong to format 1: they are part of the identity of every
	// cluster whose file leaves them out.
	raw := clusterTOML{MaxTxSize: 1 << 20, Pipeline: 8, KeyHorizon: 100_000}
	doc, err := decode(path, &raw)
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
		return nil, doc.mistake("", "no [[member]]: add the entry that `cluster keygen` printed for each")
	} else if len(raw.Members) > dbft.MaxMembers {
		return nil, doc.mistake(memberKey(dbft.MaxMembers, ""), "a cluster has at most %d members", dbft.MaxMembers)
	}
	c := &Cluster{Name: raw.Name, MaxTxSize: raw.MaxTxSize, Pipeline: raw.Pipeline, KeyHorizon: raw.KeyHorizon}
	for _, entry := range raw.Members {
		if err := c.addMember(doc, entry); err != nil {
			return nil, err
		}
	}
	return c, nil
}

func (c *Cluster) addMember(doc *document, entry memberTOML) error {
	i := len(c.Members)
	m := Member{entry.Name, dbft.Member{Address: strings.TrimSpace(entry.Address)}}
	if err := doc.checkName(memberKey(i, "name"), m.Name); err != nil {
		return err
	}
	if err := CheckAddress(m.Address); err != nil {
		return doc.mistake(memberKey(i, "address"), "member %d: %v", i, err)
	}
	if err := m.Key.UnmarshalText([]byte(strings.TrimSpace(entry.Key))); err != nil || m.Key == (dbft.PublicKey{}) {
		return doc.mistake(memberKey(i, "key"), "member %d needs a key: the 64 hexadecimal digits that `cluster keygen` printed", i)
	}
	for k, other := range c.Members {
		if field := sharedField(m, other); field != "" {
			return doc.mistake(memberKey(i, field), "duplicate member: member %d has the same %s as member %d on line %d; each needs its own",
				i, field, k, doc.line(memberKey(k, field)))
		}
	}
	c.Members = append(c.Members, m)
	return nil
}

// indexOf returns the number of the member with a key, or −1.
func (c *Cluster) indexOf(key dbft.PublicKey) int {
	return slices.IndexFunc(c.Members, func(m Member) bool { return m.Key == key })
}

func sharedField(a, b Member) string {
	switch {
	case a.Key == b.Key:
		return "key"
	case canonical(a.Address) == canonical(b.Address):
		return "address"
	case a.Name == b.Name && a.Name != "":
		return "name"
	}
	return ""
}

func memberKey(i int, field string) string {
	return strings.TrimSuffix(fmt.Sprintf("member.%d.%s", i, field), ".")
}

// Config returns what all members' dbft.Config have in common.
func (c *Cluster) Config() dbft.Config {
	cfg := dbft.Config{Name: c.Name, MaxTxSize: c.MaxTxSize, Pipeline: c.Pipeline, KeyHorizon: c.KeyHorizon}
	for _, m := range c.Members {
		cfg.Members = append(cfg.Members, m.Member)
	}
	return cfg
}

// Difference names the first thing that makes other another cluster, or returns "".
// Members' names and addresses may differ.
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

// String returns the cluster file, with comments.
func (c *Cluster) String() string {
	var file strings.Builder
	fmt.Fprintf(&file, `# A dbft cluster. Every member holds a copy of this file, which has no secrets.
version = %d

# These settings and the members' keys, in order, are the cluster's identity.
# They must be the same at every member, and cannot change once a node has run.
name = %q
max_tx_size = %d # bytes
pipeline = %d # heights that run at once
key_horizon = %d # idempotency keys that are remembered

# Members are numbered from 0. An address is the UDP host:port at which the
# others reach a member. Names and addresses may change at any time.
`, formatVersion, c.Name, c.MaxTxSize, c.Pipeline, c.KeyHorizon)
	for _, m := range c.Members {
		file.WriteString("\n" + m.Entry())
	}
	return file.String()
}

// Entry returns the member's lines of a cluster file.
func (m Member) Entry() string {
	// Go and TOML quote printable text alike.
	return fmt.Sprintf("[[member]]\nname = %q\naddress = %q\nkey = %q\n", m.Name, m.Address, m.Key)
}
