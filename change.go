package dbft

import (
	"crypto/ecdh"
	"fmt"
	"math/big"
	"net"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/dbft/dbft/internal/node/chain"
)

// Change adds a member, removes one, or both at once, which replaces a member or rotates its key.
// It takes effect once n−t members have approved the very same value.
type Change struct {
	// Add, unless zero, is the newcomer, and Name is for its display. No key is ever used twice.
	Add  Member
	Name string
	// Remove, unless zero, is the key of the member that leaves.
	Remove PublicKey
}

// Check returns an error that matches ErrBadChange if the change is malformed, whoever the members are.
// It looks at nothing else, so Config.Check may call it.
func (c Change) Check() error {
	if c == (Change{}) {
		return fmt.Errorf("%w: it neither adds a member nor removes one", ErrBadChange)
	}
	if c == (Change{Remove: c.Remove}) {
		return nil
	}
	if problem := newcomerProblem(c.Add, c.Name); problem != "" {
		return fmt.Errorf("%w: the new member's %s", ErrBadChange, problem)
	}
	return nil
}

func newcomerProblem(m Member, name string) string {
	host, port, _ := net.SplitHostPort(m.Address)
	number, err := strconv.ParseUint(port, 10, 16)
	switch {
	case m.Key == PublicKey{}:
		return "key is missing"
	case !isPublicKey(m.Key):
		return fmt.Sprintf("key, %v, is no X25519 public key: copy it again", m.Key)
	case err != nil || number == 0 || host == "" || strings.Contains(host, " ") || !isPrintable(m.Address, chain.MaxAddressSize):
		return fmt.Sprintf("address must be host:port, in at most %d bytes, and not %.80q", chain.MaxAddressSize, m.Address)
	case !isPrintable(name, chain.MaxNameSize):
		return fmt.Sprintf("name must be printable, in at most %d bytes, and not %.80q", chain.MaxNameSize, name)
	}
	return ""
}

func isPrintable(text string, maxSize int) bool {
	return len(text) <= maxSize && utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) })
}

// isPublicKey reports whether a key is a point of Curve25519, in its one encoding, and not of low
// order. X25519 takes any bytes, but a member with any other key could never link, or anybody could as it.
func isPublicKey(key PublicKey) bool {
	public, _ := ecdh.X25519().NewPublicKey(key[:]) // both check the length alone
	private, _ := ecdh.X25519().NewPrivateKey(key[:])
	if _, err := private.ECDH(public); err != nil {
		return false
	}
	slices.Reverse(key[:])
	one, u := big.NewInt(1), new(big.Int).SetBytes(key[:])
	p := new(big.Int).Sub(new(big.Int).Lsh(one, 255), big.NewInt(19))
	square := big.NewInt(486662) // v² = ((u + 486662)·u + 1)·u
	square.Add(square, u).Mul(square, u).Add(square, one).Mul(square, u)
	return u.Cmp(p) < 0 && big.Jacobi(square, p) == 1
}

func (c Change) internal() chain.Change {
	return chain.Change{Add: chain.Key(c.Add.Key), Address: c.Add.Address, Name: c.Name, Remove: chain.Key(c.Remove)}
}

func changeOf(c chain.Change) Change {
	return Change{Member{Address: c.Address, Key: PublicKey(c.Add)}, c.Name, PublicKey(c.Remove)}
}
