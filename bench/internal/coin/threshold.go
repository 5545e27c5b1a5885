package coin

import (
	"crypto"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"

	"github.com/cloudflare/circl/group"
	"github.com/cloudflare/circl/secretsharing"
	"github.com/cloudflare/circl/zk/dleq"

	"github.com/dbft/dbft/instance"
)

// Toss names one toss of the coin.
type Toss struct {
	Consensus uint64
	Round     int
}

// Share is one member's part of a toss, with the proof that it is right.
type Share struct {
	Member int
	Data   []byte
}

// Coin is one member's hold on a common coin.
type Coin interface {
	// Reveal returns this member's share.
	Reveal(Toss) Share
	// Verify reports whether a share is its member's share of this toss.
	Verify(Toss, Share) bool
	// Combine returns what the coin shows, given t+1 valid shares of different members.
	Combine(Toss, []Share) instance.Bit
}

const elementSize = 32

var (
	curve  = group.Ristretto255
	proofs = dleq.Params{G: curve, H: crypto.SHA512, DST: []byte("dbft coin proof")}
)

// key is a member's part of the Diffie-Hellman coin of Cachin, Kursawe and Shoup. A
// secret x is shared so that it takes t+1 members to know it. The coin shows one bit
// of a hash of x·H(toss). Member i's share is xᵢ·H(toss), with a proof that the same
// xᵢ is behind its public key, and t+1 shares give x·H(toss) by interpolation.
type key struct {
	self    int
	secret  group.Scalar
	publics []group.Element
}

// Deal plays the trusted dealer. It shares a secret among n members, and returns
// each one's coin. None of them holds the secret, which alone fixes every toss.
func Deal(n int, secret []byte) []Coin {
	x := curve.HashToScalar(secret, []byte("dbft coin secret"))
	sharing := secretsharing.New(rand.Reader, uint(instance.Group{N: n}.T()), x)
	coins, publics := make([]Coin, n), make([]group.Element, n)
	for i := range n {
		part := sharing.ShareWithID(abscissa(i)).Value
		coins[i], publics[i] = &key{i, part, publics}, curve.NewElement().MulGen(part)
	}
	return coins
}

func (k *key) Reveal(toss Toss) Share {
	base := toss.element()
	point := curve.NewElement().Mul(base, k.secret)
	proof := must(dleq.Prover{Params: proofs}.Prove(k.secret, curve.Generator(), k.publics[k.self], base, point, rand.Reader))
	return Share{k.self, append(must(point.MarshalBinary()), must(proof.MarshalBinary())...)}
}

func (k *key) Verify(toss Toss, share Share) bool {
	point, proof := curve.NewElement(), new(dleq.Proof)
	return len(share.Data) == 3*elementSize &&
		point.UnmarshalBinary(share.Data[:elementSize]) == nil &&
		proof.UnmarshalBinary(curve, share.Data[elementSize:]) == nil &&
		dleq.Verifier{Params: proofs}.Verify(curve.Generator(), k.publics[share.Member], toss.element(), point, proof)
}

func (k *key) Combine(_ Toss, shares []Share) instance.Bit {
	sum, point := curve.Identity(), curve.NewElement()
	for _, share := range shares {
		if err := point.UnmarshalBinary(share.Data[:elementSize]); err != nil {
			panic("coin: Combine was given a share that Verify refuses")
		}
		sum.Add(sum, point.Mul(point, lagrangeAtZero(share.Member, shares)))
	}
	return instance.Bit(sha256.Sum256(must(sum.MarshalBinary()))[0] & 1)
}

// lagrangeAtZero is the weight of one member's share among the given ones.
func lagrangeAtZero(member int, shares []Share) group.Scalar {
	above, below, own := curve.NewScalar().SetUint64(1), curve.NewScalar().SetUint64(1), abscissa(member)
	for _, other := range shares {
		if other.Member != member {
			x := abscissa(other.Member)
			above.Mul(above, x)
			below.Mul(below, x.Sub(x, own))
		}
	}
	return above.Mul(above, curve.NewScalar().Inv(below))
}

// abscissa is where a member's part lies on the polynomial. The secret lies at 0.
func abscissa(member int) group.Scalar { return curve.NewScalar().SetUint64(uint64(member) + 1) }

func (t Toss) element() group.Element {
	name := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, t.Consensus), uint64(t.Round))
	return curve.HashToElement(name, []byte("dbft coin toss"))
}

// must is for the calls whose errors belong to other groups than Ristretto255.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
