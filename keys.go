package dbft

import "github.com/dbft/dbft/wire"

type (
	// Member is a member's UDP address and public key:
	// Member{Address: "host:port", Key: key.Public()}.
	Member = wire.Member
	// PrivateKey is a member's secret. Its method Public gives the PublicKey, and Export
	// the text that ParsePrivateKey reads. Printing it reveals nothing.
	PrivateKey = wire.PrivateKey
	// PublicKey is what the other members know of a PrivateKey.
	PublicKey = wire.PublicKey
)

// GenerateKey returns a new random key.
func GenerateKey() PrivateKey { return wire.GenerateKey() }

// ParsePrivateKey reads what PrivateKey.Export wrote.
func ParsePrivateKey(text string) (PrivateKey, error) { return wire.ParsePrivateKey(text) }

// ParsePublicKey reads what PublicKey.String wrote.
func ParsePublicKey(text string) (key PublicKey, err error) {
	err = key.UnmarshalText([]byte(text))
	return key, err
}
