package client

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

// failures holds each node's last error in one call.
type failures []error

// note keeps an error, unless it only says that the call is over.
func (f failures) note(ctx context.Context, node int, err error) {
	if ctx.Err() == nil {
		f[node] = err
	}
}

// verdict returns an error once no retry can help, and no liar can be the cause.
func (f failures) verdict(faulty int) error {
	// A correct node's judgement of a transaction is every correct node's.
	for _, judgement := range []error{dbft.ErrTooLarge, dbft.ErrInvalid} {
		if agreeing := f.matching(func(err error) bool { return errors.Is(err, judgement) }); len(agreeing) > faulty {
			return agreeing[0]
		}
	}
	if lasting := f.matching(isLasting); len(f)-len(lasting) <= faulty {
		// A minority's judgement is reported as text, where errors.Is does not find it.
		return fmt.Errorf("%w: %s", ErrRefused, errors.Join(lasting...).Error())
	}
	return nil
}

func (f failures) matching(match func(error) bool) (found []error) {
	for _, err := range f {
		if match(err) {
			found = append(found, err)
		}
	}
	return found
}

// isLasting reports whether a node will answer the same request with the same error.
func isLasting(err error) bool {
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		return true
	}
	refusal, ok := errors.AsType[*remote.Refusal](err)
	if !ok {
		return false
	}
	switch refusal.Status {
	case http.StatusNotFound, http.StatusRequestTimeout, http.StatusTooManyRequests:
		return false
	}
	return refusal.Status < http.StatusInternalServerError
}

// gaveUp is the error of a call whose context has ended, with what the nodes last said.
func (f failures) gaveUp(ctx context.Context) error {
	if last := errors.Join(f...); last != nil {
		return fmt.Errorf("%w; last errors:\n%s", ctx.Err(), last.Error())
	}
	return ctx.Err()
}
