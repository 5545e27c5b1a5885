package main

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/dbft/dbft"
)

// A transaction is a write, "key=value". Its result is the value before.
const separator = "="

const maxKeys = 1000

var errFull = errors.New("the store has no room for another key")

func check(tx []byte) error {
	if !strings.Contains(string(tx), separator) || !utf8.Valid(tx) { // JSON would not restore other bytes
		return errors.New("write key=value, in UTF-8")
	}
	return nil
}

type entry struct {
	Value   string
	Written time.Time
}

// state is the dbft.App. It lives in memory: after a restart, the node fills
// a new one from its snapshot and its log.
type state struct {
	mu      sync.RWMutex // for peek; the node's calls come one at a time
	data    map[string]entry
	results []dbft.Result
}

var (
	_ dbft.Executor    = (*state)(nil)
	_ dbft.StateHasher = (*state)(nil)
	_ dbft.Snapshotter = (*state)(nil)
)

func newState() *state { return &state{data: make(map[string]entry)} }

func (s *state) Applied() uint64        { return 0 }
func (s *state) Results() []dbft.Result { return s.results }

func (s *state) Apply(block *dbft.Block) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.results = make([]dbft.Result, len(block.Txs))
	for i, tx := range block.Txs {
		key, value, _ := strings.Cut(string(tx), separator)
		if old, exists := s.data[key]; exists || len(s.data) < maxKeys {
			s.data[key], s.results[i].Data = entry{value, block.Time}, []byte(old.Value)
		} else {
			s.results[i].Err = errFull
		}
	}
	return nil
}

func (s *state) Snapshot() func(io.Writer) error {
	data := maps.Clone(s.data)
	return func(w io.Writer) error { return json.NewEncoder(w).Encode(data) } // it sorts the keys
}

func (s *state) StateHash() dbft.StateHash {
	hash := sha256.New()
	_ = s.Snapshot()(hash) // a hash takes all that it is given
	return dbft.StateHash(hash.Sum(nil))
}

func (s *state) Restore(_ uint64, r io.Reader) error {
	var data map[string]entry
	if err := json.NewDecoder(r).Decode(&data); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.data = data
	return nil
}

// peek returns what this member holds now, which may be stale: other members may
// have acknowledged writes that it has yet to apply.
func (s *state) peek(key string) entry {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.data[key]
}
