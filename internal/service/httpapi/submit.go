package httpapi

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"
	"strconv"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/node/results"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

func (a *API) submitOne(w http.ResponseWriter, r *http.Request) error {
	form := bodyForm{read: readOne, maxSize: int64(a.cfg.MaxTxSize), minTxSize: math.MaxInt64}
	return a.submit(w, r, form, remote.MaxResultBytes, func(outcomes []remote.Outcome) { writeJSON(w, http.StatusOK, outcomes[0]) })
}

func (a *API) submitBulk(w http.ResponseWriter, r *http.Request) error {
	form, err := a.bulkForm(r)
	if err != nil {
		return err
	}
	return a.submit(w, r, form, remote.DefaultResultBytes, func(outcomes []remote.Outcome) { writeJSON(w, http.StatusOK, remote.Receipts{Receipts: outcomes}) })
}

// receiptMemory is about what a transaction costs until its receipt is sent, beside its bytes.
const receiptMemory = 256

// submit commits a request's transactions. Only after a 504 is their fate open: every
// other error means that the node took none, or says how many have committed.
func (a *API) submit(w http.ResponseWriter, r *http.Request, form bodyForm, resultBytes int, answer func([]remote.Outcome)) error {
	start := time.Now()
	room, err := number("result_bytes", cmp.Or(r.URL.Query().Get("result_bytes"), strconv.Itoa(resultBytes)), remote.MaxResultBytes)
	if err := cmp.Or(err, checkCoding(w.Header(), r.Header), form.checkSizes(r)); err != nil {
		return err
	}
	memory, err := a.bodyBytes.take(r.Context(), form.memory(r))
	if err != nil {
		return err
	}
	defer memory.release()
	txs, err := form.readAll(w, r)
	if err != nil {
		return err
	}
	count := int64(len(txs))
	pending, err := a.enqueue(w, r, txs)
	if err != nil {
		return err
	}
	memory.shrink(count * receiptMemory)
	receipts, err := a.awaitReceipts(w, r, pending, start)
	if err != nil {
		return err
	}
	var given []dbft.Result
	if room > 0 {
		given, _ = pending.Results(results.Borrow(r.Context())) // which fails only as Wait does
	}
	outcomes, resultMemory := a.holdOutcomes(r.Context(), receipts, given, int64(room))
	defer resultMemory.release()
	answer(outcomes)
	return nil
}

func (a *API) awaitReceipts(w http.ResponseWriter, r *http.Request, pending *dbft.Pending, start time.Time) ([]dbft.Receipt, error) {
	if r.Header.Get(remote.NotifyHeader) == remote.NotifyTaken && r.ProtoAtLeast(1, 1) { // HTTP/1.0 has no 1xx
		w.Header().Set(remote.PoolHeader, a.pool)
		w.Header().Set("X-Accel-Buffering", "no") // nginx takes this for the answer, and the client must see that
		w.WriteHeader(http.StatusProcessing)
	}
	ctx, cancel := context.WithTimeout(r.Context(), a.limits.commit)
	defer cancel()
	committed, err := pending.Wait(ctx)
	if errors.Is(err, dbft.ErrInvalid) {
		return nil, err
	} else if errors.Is(err, dbft.ErrRemoved) { // some may have committed, which a 503 would deny
		return nil, fmt.Errorf("%w: %w", refuse(http.StatusGatewayTimeout, "the node took the request but has no receipt"), err)
	} else if err != nil {
		return nil, refuse(http.StatusGatewayTimeout,
			"the node took the request but has no receipt after %v (%s), and it may yet commit; a retry is safe only with the same idempotency key",
			time.Since(start).Round(time.Second), a.whyNot(err))
	}
	a.meter.committed(len(committed), time.Since(start))
	return committed, nil
}

func (a *API) enqueue(w http.ResponseWriter, r *http.Request, txs []dbft.Tx) (*dbft.Pending, error) {
	// Requests whose bodies were on their way did not count when this one began.
	if err := a.checkRoom(w.Header()); err != nil {
		return nil, err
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
		return nil, fmt.Errorf("%w: its pool is full%s, so it took nothing; try again", dbft.ErrBusy, a.holdUp())
	}
	return pending, err
}
