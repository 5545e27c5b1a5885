package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/dbft/dbft"
)

// replica is the store as the clients of one member see it. They trust that
// member, and no other.
type replica struct {
	node  *dbft.Node
	state *state
}

// put writes a value, and returns the one before. After an error from the node it may take effect
// or not, so repeat it, at any member: with the same request ID it takes effect once.
func (r replica) put(ctx context.Context, requestID, key, value string) (string, error) {
	if strings.Contains(key, separator) {
		return "", fmt.Errorf("key %q must not contain %q", key, separator)
	}
	_, old, err := r.node.Execute(ctx, dbft.Tx{Key: requestID, Data: []byte(key + separator + value)})
	return string(old), err
}

// get is a linearizable read; a key that was never written is empty.
func (r replica) get(ctx context.Context, key string) (entry, error) {
	if _, err := r.node.Barrier(ctx); err != nil {
		return entry{}, err
	}
	return r.state.peek(key), nil
}
