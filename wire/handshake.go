package wire

import (
	"bytes"
	"cmp"
	"crypto/subtle"
	"encoding/binary"
	"fmt"
	"io"
	"math"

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

// unnumbered stands in a hello for the member numbers that do not fit.
const unnumbered = math.MaxUint16

// What a proof is of.
const (
	greeting = "hello"
	removal  = "removed"
)

var errUnproven = fmt.Errorf("%w: one end does not hold the key that the other lists for it, or one is behind a change of members", ErrWrongKey)

// credentials are what a member needs to open sessions.
type credentials struct {
	cluster  Cluster
	identity instance.Digest
	self     int
	private  PrivateKey
	ours     PublicKey
}

func newCredentials(cfg *Config) (*credentials, error) {
	c := &credentials{cluster: cfg.Cluster, identity: cfg.Cluster.Identity(), self: cfg.Self, private: cfg.Key, ours: cfg.Key.Public()}
	switch self, isListed := cfg.Peers.Members[cfg.Self]; {
	case !isListed:
		return nil, fmt.Errorf("%w: no member %d is listed; for a later one, a Network must pass on Config.Peers", ErrWrongKey, cfg.Self)
	case self.Key != c.ours:
		return nil, fmt.Errorf("%w: the cluster lists another for member %d", ErrWrongKey, cfg.Self)
	}
	return c, nil
}

// pair is a member's credentials towards the holder of one key.
type pair struct {
	*credentials
	theirs PublicKey
	secret [32]byte // by X25519
	// sound is false for a key of low order, with which anyone would know the secret.
	sound bool
}

func (c *credentials) with(key PublicKey) *pair {
	secret, err := curve25519.X25519(c.private.secret(), key[:])
	p := &pair{credentials: c, theirs: key, sound: err == nil}
	copy(p.secret[:], secret)
	return p
}

// call runs the caller's side of the handshake.
func (p *pair) call(conn *conn) error {
	if err := p.hello(conn).write(conn); err != nil {
		return err
	}
	theirs, err := readHello(conn)
	switch {
	case err != nil:
		return err
	case theirs.Version == version && p.proves(theirs, removal, conn, p.identity):
		return errTurnedAway
	case !p.greets(conn, theirs):
		return theirs.refusal()
	case theirs.Identity == p.identity:
		return nil
	}
	if err := p.describe(conn); err != nil {
		return err
	}
	return p.compare(conn)
}

// answer runs the other side, for a member.
func (p *pair) answer(conn *conn, theirs *hello) error {
	if !p.greets(conn, theirs) {
		return refuse(conn, theirs)
	}
	if err := p.hello(conn).write(conn); err != nil || theirs.Identity == p.identity {
		return err
	}
	mismatch := p.compare(conn)
	_ = p.describe(conn) // if the caller has gone, the mismatch still stands
	return mismatch
}

// turnAway runs it for a former member.
func (p *pair) turnAway(conn *conn, theirs *hello) error {
	if !p.greets(conn, theirs) || theirs.Identity != p.identity {
		return refuse(conn, theirs)
	}
	answer := &hello{Version: version, Proof: p.proof(removal, conn, p.ours, p.identity)}
	return cmp.Or(answer.write(conn), errUnlisted)
}

// refuse runs it for a stranger, who learns the version and no more.
func refuse(conn *conn, theirs *hello) error {
	_ = (&hello{Version: version}).write(conn)
	return theirs.refusal()
}

func readHello(conn *conn) (*hello, error) {
	h := new(hello)
	return h, binary.Read(conn.votes, binary.BigEndian, h)
}

func (h *hello) write(conn *conn) error { return binary.Write(conn.votes, binary.BigEndian, h) }

// refusal says what is wrong with a hello that is not the peer's.
func (h *hello) refusal() error {
	if h.Version != version {
		return fmt.Errorf("%w: the wire version is %d here and %d there: members of different versions cannot talk, so upgrade them all and restart them", ErrMismatch, version, h.Version)
	}
	return errUnproven
}

func (p *pair) hello(conn *conn) *hello {
	return &hello{
		Version: version, Member: uint16(min(p.self, unnumbered)), Key: p.ours, Identity: p.identity,
		Proof: p.proof(greeting, conn, p.ours, p.identity),
	}
}

func (p *pair) proof(of string, conn *conn, sender PublicKey, identity instance.Digest) [macSize]byte {
	return derive(p.secret, of, conn.binding, sender[:], identity[:])
}

// greets reports whether h is the peer's hello on this connection.
func (p *pair) greets(conn *conn, h *hello) bool {
	return h.Version == version && h.Key == p.theirs && p.proves(h, greeting, conn, h.Identity)
}

// proves takes nothing under this member's own key, which could be its own proof sent back.
func (p *pair) proves(h *hello, what string, conn *conn, identity instance.Digest) bool {
	proof := p.proof(what, conn, p.theirs, identity)
	return p.sound && p.theirs != p.ours && subtle.ConstantTimeCompare(proof[:], h.Proof[:]) == 1
}

// describe tells a member of another cluster what this one is made of.
func (c *credentials) describe(conn *conn) error {
	text := c.cluster.preimage()
	_, err := conn.votes.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(text))), text...))
	return err
}

// compare reads the peer's description, and names what differs.
func (c *credentials) compare(conn *conn) error {
	var size uint32
	var text bytes.Buffer
	if binary.Read(conn.votes, binary.BigEndian, &size) == nil {
		_, _ = io.CopyN(&text, conn.votes, int64(min(size, maxBody))) // a short one does not parse
	}
	theirs, ok := parsePreimage(text.Bytes())
	if !ok {
		return fmt.Errorf("%w: the peer did not say how", ErrMismatch)
	}
	return fmt.Errorf("%w: %s", ErrMismatch, c.cluster.difference(theirs))
}

// mac returns the MAC for one stream of conn, in the direction away from sender,
// who is either of the pair.
func (p *pair) mac(conn *conn, sender PublicKey, stream stream) *MAC {
	pairKey := derive(p.secret, "pair", p.identity[:])
	return NewMAC(derive(pairKey, "frames", conn.binding, sender[:], []byte{byte(stream)}))
}
