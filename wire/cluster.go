package wire

import (
	"encoding/binary"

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
func (c Cluster) Identity() instance.Digest {
	b := binary.AppendUvarint([]byte("dbft cluster identity 1"), uint64(len(c.Members)))
	for _, m := range c.Members {
		b = append(b, m.Key[:]...)
	}
	for _, s := range c.Settings {
		b = append(binary.AppendUvarint(b, uint64(len(s.Name))), s.Name...)
		b = append(binary.AppendUvarint(b, uint64(len(s.Value))), s.Value...)
	}
	return instance.Sum(b)
}
