package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
	"github.com/dbft/dbft/internal/service/httpapi/schema"
)

// remoteOptions are the flags of the commands that talk to running nodes.
type remoteOptions struct {
	urls, tokenFiles []string
	caFile           string

	// connect sets these.
	nodes  []*remote.Node
	tokens []string
	client *http.Client
}

func (o *remoteOptions) addFlags(cmd *cobra.Command, nodeUsage string) {
	flags := cmd.Flags()
	flags.StringSliceVar(&o.urls, "node", nil, nodeUsage)
	flags.StringArrayVar(&o.tokenFiles, "token-file", nil, "send the token in `FILE`; give one for all nodes, or one for each (default: $DBFT_TOKEN)")
	flags.StringVar(&o.caFile, "ca", "", "trust only the certificates in this PEM `FILE`")
}

// folderOrNodes checks that a command has one folder or else --node.
func (o *remoteOptions) folderOrNodes(cmd *cobra.Command, args []string) error {
	switch {
	case len(o.urls) == 0 && len(args) == 0:
		return errors.New("name a folder, or a running node with --node URL")
	case len(o.urls) == 0:
		return oneFolder(cmd, args)
	case len(args) > 0:
		return errors.New("name a folder or --node URL, not both")
	}
	return nil
}

// connect checks the flags. It sends nothing.
func (o *remoteOptions) connect() error {
	if len(o.tokenFiles) > 1 && len(o.tokenFiles) != len(o.urls) {
		return usageErrorf("give one --token-file, or one for each of the %s", counted(len(o.urls), "node"))
	}
	transport := &http.Transport{Proxy: http.ProxyFromEnvironment}
	o.client = &http.Client{Transport: transport}
	if o.caFile != "" {
		pem, err := os.ReadFile(o.caFile)
		if err != nil {
			return usageErrorf("--ca: %w", err)
		}
		transport.TLSClientConfig = &tls.Config{RootCAs: x509.NewCertPool()}
		if !transport.TLSClientConfig.RootCAs.AppendCertsFromPEM(pem) {
			return usageErrorf("--ca: %s holds no PEM certificate", o.caFile)
		}
	}
	for i, url := range o.urls {
		token, err := o.token(i)
		if err != nil {
			return usageError{err}
		}
		node, err := remote.New(url, token, o.client)
		if err != nil {
			return usageErrorf("--node: %w", err)
		}
		o.nodes, o.tokens = append(o.nodes, node), append(o.tokens, token)
	}
	return nil
}

func (o *remoteOptions) token(node int) (string, error) {
	if len(o.tokenFiles) == 0 {
		return os.Getenv("DBFT_TOKEN"), nil
	}
	return clusterfile.ReadToken(o.tokenFiles[min(node, len(o.tokenFiles)-1)])
}

// nodeReport is one node's status, or why there is none.
type nodeReport struct {
	URL   string `json:"url"`
	Error string `json:"error,omitempty"`
	*schema.Status
}

// askAll asks all nodes for their status at once. It fails if none answers.
func askAll(ctx context.Context, nodes []*remote.Node) ([]nodeReport, error) {
	const patience = 5 * time.Second
	asking, cancel := context.WithTimeoutCause(ctx, patience, fmt.Errorf("no answer in %v", patience))
	defer cancel()
	reports := make([]nodeReport, len(nodes))
	var group sync.WaitGroup
	for i, node := range nodes {
		group.Go(func() {
			reports[i].URL = node.URL
			if status, err := node.Status(asking); err != nil {
				reports[i].Error = withMend(err).Error()
			} else {
				reports[i].Status = &status
			}
		})
	}
	group.Wait()
	if slices.ContainsFunc(reports, func(r nodeReport) bool { return r.Status != nil }) {
		return reports, nil
	} else if len(reports) > 1 {
		return reports, cmp.Or(ctx.Err(), fmt.Errorf("none of the %d nodes answers; the first: %s", len(reports), reports[0].Error))
	}
	return reports, cmp.Or(ctx.Err(), errors.New(reports[0].Error))
}

// withMend says what to do about the usual errors of a call to a node.
func withMend(err error) error {
	if refusal, ok := errors.AsType[*remote.Refusal](err); ok && refusal.Status == http.StatusUnauthorized {
		return fmt.Errorf("%w; pass the node's token with --token-file", err)
	}
	if _, ok := errors.AsType[x509.UnknownAuthorityError](err); ok {
		return fmt.Errorf("%w; pass the certificate to trust with --ca", err)
	}
	if dial, ok := errors.AsType[*net.OpError](err); ok && dial.Op == "dial" {
		return fmt.Errorf("%w; is the node running?", err)
	}
	return err
}
