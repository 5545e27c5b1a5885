package main

import (
	"bytes"
	"context"
	"fmt"
	"strings"
	"sync"

	"github.com/dbft/dbft"
)

// A transaction is a write, "key=value", or the barrier, which changes nothing.
const (
	separator = "="
	barrier   = "barrier"
)

func valid(tx []byte) bool { return string(tx) == barrier || bytes.Contains(tx, []byte(separator)) }

// state is the dbft.App. It lives in memory: after a restart, the node replays
// the log into a new one.
type state struct {
	mu   sync.RWMutex
	data map[string]string
}

func newState() *state { return &state{data: make(map[string]string)} }

func (s *state) Applied() uint64 { return 0 }

func (s *state) Apply(block *dbft.Block) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, tx := range block.Txs {
		if key, value, isWrite := strings.Cut(string(tx), separator); isWrite {
			s.data[key] = value
		}
	}
	return nil
}

// peek returns what this member holds now, which may be stale: other members may
// have acknowledged writes that it has yet to apply.
func (s *state) peek(key string) string {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.data[key]
}

// replica is the store as the clients of one member see it. They trust that
// member, and no other.
type replica struct {
	node  *dbft.Node
	state *state
}

// put writes a value. After an error from the node, it may take effect or not.
func (r replica) put(ctx context.Context, key, value string) error {
	if strings.Contains(key, separator) {
		return fmt.Errorf("key %q must not contain %q", key, separator)
	}
	_, err := r.node.Submit(ctx, []byte(key+separator+value))
	return err
}

// get is a linearizable read; a key that was never written is empty. The barrier
// enters the log after every write that had returned when get was called, and its
// receipt comes only once this member has applied the log up to there.
func (r replica) get(ctx context.Context, key string) (string, error) {
	if _, err := r.node.Submit(ctx, []byte(barrier)); err != nil {
		return "", err
	}
	return r.state.peek(key), nil
}
