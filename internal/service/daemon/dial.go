package daemon

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/dbft/dbft/client"
	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/internal/service/control"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

// Remotes says how to reach running nodes.
type Remotes struct {
	URLs []string
	// TokenFiles has one file for all nodes, or one for each. Without any, all get Token.
	TokenFiles []string
	Token      string
	// CAFile, unless empty, holds the only certificates that are trusted.
	CAFile string
}

// Dial returns a client's config for the nodes, and the API of each. It sends nothing.
func (r Remotes) Dial() (cfg client.Config, nodes []*remote.Node, err error) {
	transport := &http.Transport{Proxy: http.ProxyFromEnvironment, MaxIdleConnsPerHost: 16}
	cfg.HTTPClient = &http.Client{Transport: transport}
	if r.CAFile != "" {
		certificates, err := clusterfile.ReadText(r.CAFile)
		if err != nil {
			return cfg, nil, fmt.Errorf("--ca: %w", err)
		}
		transport.TLSClientConfig = &tls.Config{RootCAs: x509.NewCertPool()}
		if !transport.TLSClientConfig.RootCAs.AppendCertsFromPEM(certificates) {
			return cfg, nil, fmt.Errorf("--ca: %s holds no PEM certificate", r.CAFile)
		}
	}
	for i, url := range r.URLs {
		if strings.ContainsAny(url, `/\`) && (clusterfile.IsNodeDir(url) || clusterfile.IsClusterDir(url)) {
			return cfg, nil, fmt.Errorf("--node: %s is a folder; give the URL that `cluster status %[1]s --json` shows", url)
		}
		if i < len(r.TokenFiles) {
			if r.Token, err = clusterfile.ReadToken(r.TokenFiles[i]); err != nil {
				return cfg, nil, err
			}
		}
		node, err := remote.New(url, r.Token, cfg.HTTPClient)
		if err != nil {
			return cfg, nil, fmt.Errorf("--node: %w", err)
		}
		cfg.Nodes, nodes = append(cfg.Nodes, client.Node{URL: node.URL, Token: r.Token}), append(nodes, node)
	}
	return cfg, nodes, nil
}

// DialFolder returns the API of the node that runs a folder, or of each node of a whole cluster's, with their numbers.
func DialFolder(dir string) (nodes []*remote.Node, numbers []int, err error) {
	folders, err := loadFolders(dir)
	if err == nil && folders[0].IsRemoved() {
		return nil, nil, folders[0].Removal()
	}
	nodes, numbers = make([]*remote.Node, len(folders)), make([]int, len(folders))
	for i := 0; i < len(folders) && err == nil; i++ {
		numbers[i] = folders[i].Self
		nodes[i], err = dial(folders[i])
	}
	return nodes, numbers, err
}

func loadFolders(dir string) (folders []*clusterfile.Node, err error) {
	if clusterfile.IsClusterDir(dir) {
		_, folders, err = clusterfile.LoadAll(dir)
		return folders, err
	}
	folder, err := clusterfile.LoadNode(dir)
	return []*clusterfile.Node{folder}, err
}

// MembersOf asks a folder's node, or the first that answers of a whole cluster's.
func MembersOf(ctx context.Context, dir string) (m remote.Membership, err error) {
	folders, err := loadFolders(dir)
	if err != nil {
		return m, err
	}
	for _, folder := range folders {
		if m, err = control.NewOperator(folder).Membership(ctx); err == nil {
			break
		}
	}
	return m, err
}

// dial returns the API of the node that runs a folder, with the folder's token, and
// trusting the folder's certificate alone.
func dial(folder *clusterfile.Node) (*remote.Node, error) {
	token, err := clusterfile.ReadToken(folder.Settings.TokenFile)
	if err != nil {
		return nil, err
	}
	transport := &http.Transport{DisableKeepAlives: true}
	if path := folder.Settings.TLSCert; path != "" {
		if transport.TLSClientConfig, err = trustOnly(path); err != nil {
			return nil, err
		}
	}
	return remote.New(folder.URL(), token, &http.Client{Transport: transport})
}

func trustOnly(certFile string) (*tls.Config, error) {
	content, err := clusterfile.ReadText(certFile)
	if err != nil {
		return nil, err
	}
	block, content := pem.Decode(content)
	for block != nil && block.Type != "CERTIFICATE" {
		block, content = pem.Decode(content)
	}
	if block == nil {
		return nil, &clusterfile.Error{Path: certFile, Err: errors.New("holds no PEM certificate")}
	}
	leaf, err := x509.ParseCertificate(block.Bytes)
	if err != nil {
		return nil, &clusterfile.Error{Path: certFile, Err: err}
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

// Report is one node's status, or why there is none.
type Report struct {
	URL   string `json:"url"`
	Error string `json:"error,omitempty"`
	*remote.Status
}

// AskAll asks all nodes for their status at once. It fails if none answers.
func AskAll(ctx context.Context, nodes []*remote.Node) ([]Report, error) {
	const patience = 5 * time.Second
	asking, cancel := context.WithTimeoutCause(ctx, patience, fmt.Errorf("no answer in %v", patience))
	defer cancel()
	reports := make([]Report, len(nodes))
	var group sync.WaitGroup
	for i, node := range nodes {
		group.Go(func() {
			reports[i].URL = node.URL
			if status, err := node.Status(asking); err != nil {
				reports[i].Error = WithRemedy(err).Error()
			} else {
				reports[i].Status = &status
			}
		})
	}
	group.Wait()
	if slices.ContainsFunc(reports, func(r Report) bool { return r.Status != nil }) {
		return reports, nil
	} else if len(reports) > 1 {
		return reports, cmp.Or(ctx.Err(), fmt.Errorf("none of the %d nodes answers; the first: %s", len(reports), reports[0].Error))
	}
	return reports, cmp.Or(ctx.Err(), errors.New(reports[0].Error))
}

// WithRemedy says what to do about the usual errors of a call to a node.
func WithRemedy(err error) error {
	if refusal, ok := errors.AsType[*remote.Refusal](err); ok && refusal.Status == http.StatusUnauthorized {
		return fmt.Errorf("%w; pass the node's token with --token-file or in DBFT_TOKEN", err)
	}
	if _, ok := errors.AsType[x509.UnknownAuthorityError](err); ok {
		return fmt.Errorf("%w; pass the certificate to trust with --ca", err)
	}
	if dial, ok := errors.AsType[*net.OpError](err); ok && dial.Op == "dial" {
		return fmt.Errorf("%w; is the node running?", err)
	}
	return err
}
