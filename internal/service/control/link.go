// Package control lets whoever has a member's folder approve changes of members at its running
// node, and invite newcomers.
//
// The node listens on a free port of loopback, apart from the HTTP API, and writes that address into
// its folder. Both ends prove in TLS that they have the member's private key. So neither a client nor a
// proxy nor a web page gets a request through, and whoever takes the port later learns nothing.
package control

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"path/filepath"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

// The routes. They are between a program and itself, and may change.
const (
	knownPath    = "/known"
	latestPath   = "/latest"
	approvalPath = "/approval"
)

// approval withdraws if its Change is zero.
type approval struct {
	Epoch  uint64
	Change remote.Change
}

// view is the answer to every request.
type view struct {
	remote.Membership
	// IsLatest means that it shows whatever any member had committed before the request.
	IsLatest bool `json:"is_latest,omitempty"`
	// Received counts the messages from each member, by number.
	Received map[int]uint64 `json:"received,omitempty"`
	// Failure says why an approval has failed, and IsBadChange that the fault is the caller's.
	Failure     string `json:"failure,omitempty"`
	IsBadChange bool   `json:"is_bad_change,omitempty"`
}

func addressPath(folder *clusterfile.Node) string {
	return folder.Path(filepath.Join(clusterfile.DataName, clusterfile.ControlName))
}

// tlsConfig serves both ends, which have the same certificate and take no other.
func tlsConfig(key dbft.PrivateKey) (*tls.Config, error) {
	seed, err := hkdf.Key(sha256.New, []byte(key.Export()), nil, "dbft control", ed25519.SeedSize)
	if err != nil {
		return nil, err
	}
	private, template := ed25519.NewKeyFromSeed(seed), new(x509.Certificate)
	public := private.Public().(ed25519.PublicKey)
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	return &tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: private}},
		ClientAuth: tls.RequireAnyClientCert, SessionTicketsDisabled: true,
		InsecureSkipVerify: true, // the key is pinned instead
		VerifyConnection: func(s tls.ConnectionState) error {
			if len(s.PeerCertificates) == 0 || !public.Equal(s.PeerCertificates[0].PublicKey) {
				return errors.New("the other end does not have this member's key")
			}
			return nil
		},
	}, err
}
