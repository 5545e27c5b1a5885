package clusterfile

import (
	"cmp"
	"errors"
	"io/fs"
	"math"
	"path/filepath"
	"strconv"
	"strings"
)

// Settings are one node's own choices. An empty one means its default.
type Settings struct {
	// Listen and HTTP are the local addresses for peers and for clients.
	Listen string `toml:"listen"`
	HTTP   string `toml:"http"`
	// TokenFile, TLSCert and TLSKey are paths.
	TokenFile string `toml:"token_file"`
	TLSCert   string `toml:"tls_cert"`
	TLSKey    string `toml:"tls_key"`
	PoolSize  int    `toml:"pool_size"`
	Pprof     bool   `toml:"pprof"`
	// Retain is for ParseRetain.
	Retain string `toml:"retain"`
}

type settingsTOML struct {
	Version int `toml:"version"`
	Settings
}

const settingsTemplate = `# This node's own settings. Paths are relative to this folder.
version = 1

# The UDP address for peers. The default is this member's address in cluster.toml
# or, if that has a host name, its port on all interfaces.
# listen = ":7400"

# The TCP address for clients. The default is the same port on 127.0.0.1.
# Any address but loopback needs token_file, and should have TLS.
# http = "0.0.0.0:7400"

# Clients must then send this file's content as "Authorization: Bearer TOKEN".
# token_file = "token"

# A certificate chain and its key, as PEM files.
# tls_cert = "cert.pem"
# tls_key = "key.pem"

# Bytes of transactions that the node accepts before clients must wait.
# pool_size = 16777216

# Prune old blocks, and keep this much of the latest. From 128MiB on, the data stays within
# twice that, snapshots aside. The default keeps all.
# retain = "2GiB"

# Serve Go's profiles under /debug/pprof/.
# pprof = true
`

func newSettings(retain string) string {
	if retain == "" {
		return settingsTemplate
	}
	return strings.Replace(settingsTemplate, `# retain = "2GiB"`, "retain = "+strconv.Quote(strings.TrimSpace(retain)), 1)
}

// loadSettings reads a node's settings, which need not exist.
func loadSettings(path string) (Settings, error) {
	var raw settingsTOML
	doc, err := decode(path, firstVersion, &raw)
	if errors.Is(err, fs.ErrNotExist) {
		return Settings{}, nil
	} else if err != nil {
		return Settings{}, err
	}
	s := raw.Settings
	for _, address := range []struct{ key, value string }{{"listen", s.Listen}, {"http", s.HTTP}} {
		if err := CheckListenAddress(address.value); address.value != "" && err != nil {
			return s, doc.mistake(address.key, "%s: %w", address.key, err)
		}
	}
	for _, file := range []*string{&s.TokenFile, &s.TLSCert, &s.TLSKey} {
		if *file != "" && !filepath.IsAbs(*file) {
			*file = filepath.Join(filepath.Dir(path), *file)
		}
	}
	if _, err := ParseRetain(s.Retain); err != nil {
		return s, doc.mistake("retain", "retain: %w", err)
	}
	// A smaller pool would refuse the bulk requests of package client.
	const minPoolSize = 4 << 20
	return s, doc.checkRange("pool_size", cmp.Or(s.PoolSize, minPoolSize), minPoolSize, math.MaxInt32)
}
