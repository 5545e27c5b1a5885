package daemon

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"net"
	"net/http"
	"os"
	"strings"

	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

// URL returns where a node's API is reached from its own machine.
func URL(folder *clusterfile.Node) string {
	scheme := "http://"
	if folder.Settings.TLSCert != "" {
		scheme = "https://"
	}
	host, port, _ := net.SplitHostPort(folder.Settings.HTTP)
	if clusterfile.IsWildcard(host) {
		host = "127.0.0.1"
	}
	return scheme + net.JoinHostPort(strings.Replace(host, "%", "%25", 1), port)
}

// Dial returns the API of the node that runs a folder, with the folder's token, and
// trusting the folder's certificate alone.
func Dial(folder *clusterfile.Node) (*remote.Node, error) {
	token, err := clusterfile.ReadToken(folder.Settings.TokenFile)
	if err != nil {
		return nil, err
	}
	transport := &http.Transport{DisableKeepAlives: true}
	if path := folder.Settings.TLSCert; path != "" {
		if transport.TLSClientConfig, err = trustOnly(path); err != nil {
			return nil, &clusterfile.Error{Path: path, Err: err}
		}
	}
	return remote.New(URL(folder), token, &http.Client{Transport: transport})
}

func trustOnly(certFile string) (*tls.Config, error) {
	content, err := os.ReadFile(certFile)
	if err != nil {
		return nil, err
	}
	block, content := pem.Decode(content)
	for block != nil && block.Type != "CERTIFICATE" {
		block, content = pem.Decode(content)
	}
	if block == nil {
		return nil, errors.New("holds no PEM certificate")
	}
	leaf, err := x509.ParseCertificate(block.Bytes)
	if err != nil {
		return nil, err
	}
	config := &tls.Config{RootCAs: x509.NewCertPool()}
	config.RootCAs.AddCert(leaf)
	// The certificate is for the name that others use, and seldom for the local address.
	if len(leaf.DNSNames) > 0 {
		config.ServerName = strings.Replace(leaf.DNSNames[0], "*", "node", 1)
	} else if len(leaf.IPAddresses) > 0 {
		config.ServerName = leaf.IPAddresses[0].String()
	}
	return config, nil
}
