package wire

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"github.com/dbft/dbft/instance"
)

// Member is one of a cluster's members, as all the others know it.
type Member struct {
	// Address is the UDP host:port at which the member listens.
	Address string
	Key     PublicKey
}

// Setting is a named value that all members must share.
type Setting struct {
	Name, Value string
}

// Cluster is what all members must agree on before they talk.
type Cluster struct {
	Members  []Member
	Settings []Setting
}

// Identity is a hash of the members' keys, in order, and of the settings.
// Addresses are left out, so that a member can move.
func (c Cluster) Identity() instance.Digest { return instance.Sum(c.preimage()) }

const identityLabel = "dbft cluster identity 1"

func (c Cluster) preimage() []byte {
	b := binary.AppendUvarint([]byte(identityLabel), uint64(len(c.Members)))
	for _, m := range c.Members {
		b = append(b, m.Key[:]...)
	}
	for _, s := range c.Settings {
		b = append(binary.AppendUvarint(b, uint64(len(s.Name))), s.Name...)
		b = append(binary.AppendUvarint(b, uint64(len(s.Value))), s.Value...)
	}
	return b
}

func parsePreimage(b []byte) (c Cluster, ok bool) {
	b, ok = bytes.CutPrefix(b, []byte(identityLabel))
	// take reads a count, and then so many items of one size.
	take := func(size int) (items []byte) {
		count, n := binary.Uvarint(b)
		if ok = ok && n > 0 && count <= uint64((len(b)-n)/size); ok {
			end := n + int(count)*size
			items, b = b[n:end], b[end:]
		}
		return items
	}
	for key := range slices.Chunk(take(len(PublicKey{})), len(PublicKey{})) {
		c.Members = append(c.Members, Member{Key: PublicKey(key)})
	}
	for ok && len(b) > 0 {
		c.Settings = append(c.Settings, Setting{Name: string(take(1)), Value: string(take(1))})
	}
	return c, ok
}

// difference names the first few things in which another cluster differs. The other's
// text is quoted and cut short, since it ends up in logs.
func (c Cluster) difference(other Cluster) string {
	const maxNamed = 4
	var found []string
	if len(c.Members) != len(other.Members) {
		found = append(found, fmt.Sprintf("the members are %d here and %d there", len(c.Members), len(other.Members)))
	}
	for i := range min(len(c.Members), len(other.Members)) {
		if here, there := c.Members[i].Key, other.Members[i].Key; here != there {
			found = append(found, fmt.Sprintf("member %d's key is %.8s… here and %.8s… there", i, here, there))
		}
	}
	for _, s := range c.Settings {
		i := slices.IndexFunc(other.Settings, func(o Setting) bool { return o.Name == s.Name })
		if i < 0 {
			found = append(found, s.Name+" is not set there")
		} else if there := other.Settings[i].Value; there != s.Value {
			found = append(found, fmt.Sprintf("%s is %.64q here and %.64q there", s.Name, s.Value, there))
		}
	}
	if len(found) == 0 {
		return "there are further settings there"
	}
	return strings.Join(found[:min(len(found), maxNamed)], "; ")
}
