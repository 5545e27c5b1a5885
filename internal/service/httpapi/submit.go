package httpapi

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

func (a *API) submitOne(w http.ResponseWriter, r *http.Request) error {
	receipts, err := a.submit(w, r, a.cfg.MaxTxSize, readOne)
	if err == nil {
		writeJSON(w, http.StatusOK, receipts[0])
	}
	return err
}

func (a *API) submitBulk(w http.ResponseWriter, r *http.Request) error {
	read, err := a.bulkReader(r)
	if err != nil {
		return err
	}
	receipts, err := a.submit(w, r, maxBulkBody(a.cfg.MaxTxSize), read)
	if err == nil {
		writeJSON(w, http.StatusOK, remote.Receipts{Receipts: receipts})
	}
	return err
}

// A bodyReader finds the transactions in a body that came with an idempotency key, or "".
type bodyReader func(body io.Reader, key string) ([]dbft.Tx, error)

// submit commits a request's transactions. Only after a 504 is their fate open: every
// other error means that the node took none, or says how many have committed.
func (a *API) submit(w http.ResponseWriter, r *http.Request, maxBody int, read bodyReader) ([]remote.Receipt, error) {
	start := time.Now()
	pending, err := a.enqueue(w, r, maxBody, read)
	if err != nil {
		return nil, err
	}
	if r.Header.Get(remote.NotifyHeader) == remote.NotifyTaken && r.ProtoAtLeast(1, 1) { // HTTP/1.0 has no 1xx
		w.Header().Set(remote.PoolHeader, a.pool)
		w.WriteHeader(http.StatusProcessing)
	}
	ctx, cancel := context.WithTimeout(r.Context(), a.limits.commit)
	defer cancel()
	committed, err := pending.Wait(ctx)
	if errors.Is(err, dbft.ErrInvalid) {
		return nil, err
	} else if err != nil {
		return nil, refuse(http.StatusGatewayTimeout,
			"the node took the request but has no receipt after %v, and it may yet commit; a retry is safe only with the same idempotency key",
			time.Since(start).Round(time.Second))
	}
	a.meter.committed(len(committed), time.Since(start))
	receipts := make([]remote.Receipt, len(committed))
	for i, receipt := range committed {
		receipts[i] = remote.Receipt(receipt)
	}
	return receipts, nil
}

func (a *API) enqueue(w http.ResponseWriter, r *http.Request, maxBody int, read bodyReader) (*dbft.Pending, error) {
	if err := checkCoding(w.Header(), r.Header); err != nil {
		return nil, err
	}
	size := r.ContentLength
	if size > int64(maxBody) {
		return nil, bodyTooLarge(int64(maxBody))
	} else if size < 0 {
		size = int64(maxBody)
	}
	if err := a.reserve(r.Context(), a.bodyBytes, size, "request bodies"); err != nil {
		return nil, err
	}
	defer a.bodyBytes.Release(size)

	txs, err := read(http.MaxBytesReader(w, r.Body, int64(maxBody)), r.Header.Get("Idempotency-Key"))
	if err == nil {
		err = checkNotEmpty(txs)
	}
	if err != nil {
		return nil, bodyError(err)
	}
	if pool := r.Header.Get(remote.PoolHeader); pool != "" && pool != a.pool {
		return nil, refuse(http.StatusPreconditionFailed, "the request is to follow one that another node took, or this one before a restart, so it took nothing")
	}
	if err := a.awaitReady(r.Context()); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(r.Context(), a.limits.room)
	defer cancel()
	pending, err := a.node.Enqueue(ctx, txs...)
	if statusOf(err) == http.StatusTooManyRequests {
		return nil, fmt.Errorf("%w: its pool is full, so it took nothing; try again", dbft.ErrBusy)
	}
	return pending, err
}
