package main

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"runtime"
	"strconv"
	"time"

	"go.etcd.io/bbolt"

	"github.com/dbft/dbft"
)

var (
	documentsBucket = []byte("documents")
	markBucket      = []byte("mark")
	markKey         = []byte("mark")
)

// store is the dbft.App. Readers see only whole database transactions, so it needs no lock.
type store struct {
	db *bbolt.DB
	// Only the node's calls use these, and those come one at a time.
	mark    mark
	results []dbft.Result
}

var (
	_ dbft.Executor    = (*store)(nil)
	_ dbft.StateHasher = (*store)(nil)
	_ dbft.Snapshotter = (*store)(nil)
)

// mark says which state the documents are in. It is saved in the database transaction
// that changes them, so that a crash neither repeats a block nor skips one.
type mark struct {
	Height uint64
	// Hash is the XOR of the documents' hashes, so a write costs the same however many there are.
	// That shows a member that has gone wrong. It proves nothing to a client: collisions can be made.
	Hash dbft.StateHash
}

// toggle puts a stored document into the hash, or takes it out.
func (m *mark) toggle(name, stored []byte) {
	sum := sha256.Sum256(appendField(appendField(nil, name), stored))
	subtle.XORBytes(m.Hash[:], m.Hash[:], sum[:])
}

func (m *mark) save(tx *bbolt.Tx) error {
	return tx.Bucket(markBucket).Put(markKey, append(binary.BigEndian.AppendUint64(nil, m.Height), m.Hash[:]...))
}

func openStore(path string) (*store, error) {
	// To map more of its file, bbolt waits for all readers, so Apply would wait for a snapshot.
	// Mapping plenty at once costs only addresses, except on Windows, where the file grows to match.
	options := &bbolt.Options{Timeout: time.Second}
	if runtime.GOOS != "windows" {
		options.InitialMmapSize = min(64<<30, math.MaxInt/4)
	}
	db, err := bbolt.Open(path, 0o600, options)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	s := &store{db: db}
	if err := db.Update(s.load); err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), db.Close())
	}
	return s, nil
}

func (s *store) load(tx *bbolt.Tx) error {
	if marks := tx.Bucket(markBucket); marks != nil {
		_, err := binary.Decode(marks.Get(markKey), binary.BigEndian, &s.mark)
		return err
	}
	for _, name := range [][]byte{documentsBucket, markBucket} {
		if _, err := tx.CreateBucket(name); err != nil {
			return err
		}
	}
	return s.mark.save(tx)
}

func (s *store) Close() error              { return s.db.Close() }
func (s *store) Applied() uint64           { return s.mark.Height }
func (s *store) StateHash() dbft.StateHash { return s.mark.Hash }
func (s *store) Results() []dbft.Result    { return s.results }

func (s *store) Apply(block *dbft.Block) error {
	s.mark.Height, s.results = block.Height, s.results[:0]
	return s.db.Update(func(tx *bbolt.Tx) error {
		for _, data := range block.Txs {
			result, err := s.execute(tx.Bucket(documentsBucket), data, block.Time)
			if err != nil {
				return err
			}
			s.results = append(s.results, result)
		}
		return s.mark.save(tx)
	})
}

// execute keeps two failures apart. A refusal is the same at every member, and goes into the result.
// The database's error is this member's alone, and must stop it.
func (s *store) execute(documents *bbolt.Bucket, data []byte, now time.Time) (dbft.Result, error) {
	c, err := parseCommand(data)
	if err != nil {
		return dbft.Result{Err: err}, nil
	}
	doc := document{Version: 1, Written: now, Text: string(c.text)}
	if old := documents.Get(c.name); old != nil {
		s.mark.toggle(c.name, old)
		doc.Version += decodeDocument(old).Version
	} else if c.isDelete {
		return dbft.Result{Err: errNoDocument}, nil
	}
	if c.isDelete {
		return dbft.Result{}, documents.Delete(c.name)
	}
	stored := doc.encode()
	s.mark.toggle(c.name, stored)
	return dbft.Result{Data: strconv.AppendUint(nil, doc.Version, 10)}, documents.Put(c.name, stored)
}

// get returns what this member holds, which may be stale without a barrier.
func (s *store) get(name string) (doc document, err error) {
	err = s.db.View(func(tx *bbolt.Tx) error {
		stored := tx.Bucket(documentsBucket).Get([]byte(name))
		if stored == nil {
			return errNoDocument
		}
		doc = decodeDocument(stored)
		return nil
	})
	return doc, err
}
