package main

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"go.etcd.io/bbolt"
)

const (
	// batchSize is about how much of a snapshot Restore holds in memory.
	batchSize = 1 << 20
	// maxField is more than the largest transaction that a cluster can allow.
	maxField = 32 << 20
)

// draftBucket holds the next documentsBucket while Restore fills it.
var draftBucket = []byte("draft")

// Snapshot writes the names and documents in order. A copy of the database's file would not do:
// its pages differ from member to member.
func (s *store) Snapshot() func(io.Writer) error {
	tx, err := s.db.Begin(false) // it sees this height, whatever is applied later
	return func(w io.Writer) error {
		if err != nil {
			return err
		}
		defer tx.Rollback() //nolint:errcheck // it has nothing to undo
		var entry []byte
		return tx.Bucket(documentsBucket).ForEach(func(name, stored []byte) error {
			entry = appendField(appendField(entry[:0], name), stored)
			_, err := w.Write(entry)
			return err
		})
	}
}

// Restore fills a draft in many small database transactions, since bbolt holds each in memory,
// and swaps it in with a last one. Until then readers, and a start after a crash, find the old state.
func (s *store) Restore(height uint64, state io.Reader) error {
	if err := s.db.Update(startDraft); err != nil {
		return err
	}
	r, restored := bufio.NewReader(state), mark{Height: height}
	for more := true; more; {
		err := s.db.Update(func(tx *bbolt.Tx) (err error) {
			more, err = readBatch(r, tx.Bucket(draftBucket).Bucket(documentsBucket), &restored)
			return err
		})
		if err != nil {
			return err
		}
	}
	err := s.db.Update(func(tx *bbolt.Tx) error {
		return errors.Join(tx.DeleteBucket(documentsBucket), tx.MoveBucket(documentsBucket, tx.Bucket(draftBucket), nil), restored.save(tx))
	})
	if err == nil {
		s.mark = restored
	}
	return err
}

// startDraft also drops what an interrupted Restore has left.
func startDraft(tx *bbolt.Tx) error {
	draft, err := tx.CreateBucketIfNotExists(draftBucket)
	if err == nil && draft.Bucket(documentsBucket) != nil {
		err = draft.DeleteBucket(documentsBucket)
	}
	if err == nil {
		_, err = draft.CreateBucket(documentsBucket)
	}
	return err
}

func readBatch(r *bufio.Reader, documents *bbolt.Bucket, m *mark) (more bool, _ error) {
	documents.FillPercent = 0.9 // the names come in order, so pages need little room for later ones
	for size := 0; size < batchSize; {
		if _, err := r.Peek(1); err == io.EOF {
			return false, nil
		} else if err != nil {
			return false, err
		}
		name, err := readField(r)
		if err != nil {
			return false, err
		}
		stored, err := readField(r)
		if err != nil {
			return false, err
		}
		if err := documents.Put(name, stored); err != nil {
			return false, err
		}
		m.toggle(name, stored)
		size += len(name) + len(stored)
	}
	return true, nil
}

func appendField(b, field []byte) []byte {
	return append(binary.AppendUvarint(b, uint64(len(field))), field...)
}

func readField(r *bufio.Reader) ([]byte, error) {
	size, err := binary.ReadUvarint(r)
	if err != nil {
		return nil, err
	} else if size > maxField {
		return nil, fmt.Errorf("the snapshot has a field of %d bytes", size)
	}
	field := make([]byte, size)
	_, err = io.ReadFull(r, field)
	return field, err
}
