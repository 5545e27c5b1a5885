package daemon

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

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
