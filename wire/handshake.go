package wire

import (
	"bytes"
	"crypto/subtle"
	"encoding/binary"
	"fmt"
	"io"
	"slices"

	"golang.org/x/crypto/curve25519"

	"github.com/dbft/dbft/instance"
)

// hello opens a connection, first from the caller and then in answer. It is all
// that a stranger gets to send. Its size and first two fields are the same in
// every version, so that versions can tell each other apart.
type hello struct {
	Version  uint16
	Member   uint16
	Key      PublicKey
	Identity instance.Digest
	// Proof shows that the sender holds Key, at the other end of this very
	// connection. It needs no common cluster, so a mismatch is authentic too.
	Proof [macSize]byte
}

// credentials are what a member needs to open sessions.
type credentials struct {
	cluster  Cluster
	identity instance.Digest
	self     int
	secrets  [][32]byte // by X25519, with each member
}

func newCredentials(cfg *Config) (*credentials, error) {
	members := cfg.Cluster.Members
	if cfg.Self < 0 || cfg.Self >= len(members) || members[cfg.Self].Key != cfg.Key.Public() {
		return nil, fmt.Errorf("%w: the cluster lists another for member %d", ErrWrongKey, cfg.Self)
	}
	c := &credentials{cluster: cfg.Cluster, identity: cfg.Cluster.Identity(), self: cfg.Self}
	for i, m := range members {
		secret, err := curve25519.X25519(cfg.Key.secret(), m.Key[:])
		if err != nil {
			return nil, fmt.Errorf("%w: member %d's is not an X25519 public key", ErrWrongKey, i)
		}
		c.secrets = append(c.secrets, [32]byte(secret))
	}
	return c, nil
}

// call runs the caller's side of the handshake.
func (c *credentials) call(conn *conn, peer int) error {
	if err := binary.Write(conn.votes, binary.BigEndian, c.hello(conn, peer)); err != nil {
		return err
	}
	var theirs hello
	if err := binary.Read(conn.votes, binary.BigEndian, &theirs); err != nil {
		return err
	}
	if err := c.check(conn, peer, &theirs); err != nil || theirs.Identity == c.identity {
		return err
	}
	if err := c.describe(conn); err != nil {
		return err
	}
	return c.compare(conn, peer)
}

// answer runs the other side. With an error, peer is whom the caller claimed to be, or −1.
func (c *credentials) answer(conn *conn) (peer int, err error) {
	var theirs hello
	if err := binary.Read(conn.votes, binary.BigEndian, &theirs); err != nil {
		return -1, err
	}
	peer = slices.IndexFunc(c.cluster.Members, func(m Member) bool { return m.Key == theirs.Key })
	if peer < 0 && int(theirs.Member) < len(c.cluster.Members) {
		peer = int(theirs.Member)
	}
	if err := c.check(conn, peer, &theirs); err != nil {
		_ = binary.Write(conn.votes, binary.BigEndian, &hello{Version: version}) // a stranger learns no more
		return peer, err
	}
	if err := binary.Write(conn.votes, binary.BigEndian, c.hello(conn, peer)); err != nil || theirs.Identity == c.identity {
		return peer, err
	}
	mismatch := c.compare(conn, peer)
	_ = c.describe(conn) // if the caller has gone, the mismatch still stands
	return peer, mismatch
}

func (c *credentials) hello(conn *conn, peer int) *hello {
	h := &hello{Version: version, Member: uint16(c.self), Key: c.key(c.self), Identity: c.identity}
	h.Proof = c.proof(conn, peer, h)
	return h
}

func (c *credentials) proof(conn *conn, peer int, h *hello) [macSize]byte {
	return derive(c.secrets[peer], "hello", conn.binding, h.Key[:], h.Identity[:])
}

func (c *credentials) check(conn *conn, peer int, h *hello) error {
	if h.Version != version {
		return fmt.Errorf("%w: the wire version is %d here and %d there: members of different versions cannot talk, so upgrade them all and restart them", ErrMismatch, version, h.Version)
	}
	if peer >= 0 && peer != c.self && h.Key == c.key(peer) {
		if proof := c.proof(conn, peer, h); subtle.ConstantTimeCompare(proof[:], h.Proof[:]) == 1 {
			return nil
		}
	}
	return fmt.Errorf("%w: one end does not hold the key that the other's cluster file lists for it", ErrWrongKey)
}

// describe tells a member of another cluster what this one is made of.
func (c *credentials) describe(conn *conn) error {
	text := c.cluster.preimage()
	_, err := conn.votes.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(text))), text...))
	return err
}

// compare reads the peer's description, and names what differs.
func (c *credentials) compare(conn *conn, peer int) error {
	var size uint32
	var text bytes.Buffer
	if binary.Read(conn.votes, binary.BigEndian, &size) == nil {
		_, _ = io.CopyN(&text, conn.votes, int64(min(size, maxBody))) // a short one does not parse
	}
	theirs, ok := parsePreimage(text.Bytes())
	if !ok {
		return fmt.Errorf("%w: member %d did not say how", ErrMismatch, peer)
	}
	return fmt.Errorf("%w: %s", ErrMismatch, c.cluster.difference(theirs))
}

func (c *credentials) key(member int) PublicKey { return c.cluster.Members[member].Key }

// mac returns the MAC for one stream of conn, in the direction away from sender,
// who is either peer or this member.
func (c *credentials) mac(conn *conn, peer, sender int, stream stream) *MAC {
	pairKey := derive(c.secrets[peer], "pair", c.identity[:])
	key := c.key(sender)
	return NewMAC(derive(pairKey, "frames", conn.binding, key[:], []byte{byte(stream)}))
}
