package client

import (
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"hash/maphash"
	"strconv"
	"unicode/utf8"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

// A load is an amount of transactions.
type load struct{ txs, bytes int }

var (
	// A large request fits the smallest limit on bodies, even if its keys need escapes.
	largeRequest = load{remote.MaxBulkTxs, 2 << 20}
	// Requests that overlap are small, so that most are still at work when one ends.
	smallRequest = load{remote.MaxBulkTxs / 5, 512 << 10}
)

var hashSeed = maphash.MakeSeed()

// request is one bulk request, the same at each try.
type request struct {
	txs []remote.Tx
	// bytes is what the transactions count for, and body about the size of their JSON.
	bytes, body int
	// fresh marks the transactions whose keys are new. Each needs a place of its own above
	// the height after: a liar cannot pass an old, equal transaction off as one of them.
	fresh []bool
	after uint64
	// sent and taken tell whether it was ever sent, and whether a node ever said that it took it.
	sent, taken bool
}

// newRequest takes as many of the transactions as fit, and at least one.
//
// A key travels to every member, so it is short. It counts together with the data: the
// transactions share 80 random bits, and only the repeats among them need a number.
func newRequest(txs []dbft.Tx, limit load, maxBody int) *request {
	var random [10]byte
	rand.Read(random[:])
	key := base64.RawURLEncoding.EncodeToString(random[:])
	r, copies := new(request), make(map[uint64]int) // by the hash of the data
	for i, tx := range txs {
		size := len(tx.Data) + 4*len(tx.Key)
		if i > 0 && (r.bytes+size > limit.bytes || i == limit.txs || r.body >= maxBody) {
			break
		}
		hash, fresh := maphash.Bytes(hashSeed, tx.Data), tx.Key == ""
		if fresh {
			if tx.Key = key; copies[hash] > 0 {
				tx.Key += strconv.FormatInt(int64(copies[hash]), 36)
			}
		}
		copies[hash]++
		r.add(remote.Tx(tx), fresh)
	}
	return r
}

func (r *request) add(tx remote.Tx, fresh bool) {
	r.txs, r.fresh = append(r.txs, tx), append(r.fresh, fresh)
	r.body += len(`{"data":"","key":""},`) + base64.StdEncoding.EncodedLen(len(tx.Data)) + len(tx.Key)
	if r.bytes += len(tx.Data); !fresh {
		r.bytes += 4 * len(tx.Key)
	}
}

// halves splits a request. The keys stay, since a node may have taken the whole.
func (r *request) halves() (front, back *request) {
	half := func(from, to int) *request {
		h := &request{after: r.after, sent: r.sent, taken: r.taken}
		for i := from; i < to; i++ {
			h.add(r.txs[i], r.fresh[i])
		}
		return h
	}
	return half(0, len(r.txs)/2), half(len(r.txs)/2, len(r.txs))
}

func checkKeys(txs []dbft.Tx) error {
	for i, tx := range txs {
		if !utf8.ValidString(tx.Key) {
			return fmt.Errorf("txs[%d]: a key that is not UTF-8 is %w", i, dbft.ErrInvalid)
		}
	}
	return nil
}
