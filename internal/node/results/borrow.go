package results

import (
	"bytes"
	"context"
)

type borrowKey struct{}

// Borrow makes dbft.Pending.Results return the node's own bytes. A server needs that, to bound its
// memory: any number of clients may ask for one large result, and most may have no room for it.
func Borrow(ctx context.Context) context.Context { return context.WithValue(ctx, borrowKey{}, true) }

// Copier returns what turns a result's bytes into those for the caller with this context.
func Copier(ctx context.Context) func([]byte) []byte {
	if ctx.Value(borrowKey{}) != nil {
		return func(data []byte) []byte { return data }
	}
	return bytes.Clone
}
