package httpapi

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io"
	"math"
	"net/http"
	"strconv"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

func (a *API) serveBlock(w http.ResponseWriter, r *http.Request) error {
	height, err := number("the height", r.PathValue("height"), math.MaxUint64)
	if err != nil {
		return err
	}
	query := r.URL.Query()
	preview, err := number("preview", cmp.Or(query.Get("preview"), "0"), maxPreviewTxs)
	if err != nil {
		return err
	}
	if err := a.reserve(r.Context(), a.blockReads, 1, "block requests"); err != nil {
		return err
	}
	defer a.blockReads.Release(1)

	stored, err := a.node.Block(height)
	if errors.Is(err, dbft.ErrNoBlock) {
		return refuse(http.StatusNotFound, "this node has no block at height %d; heights count from 1", height)
	} else if err != nil {
		return err
	}
	block := remote.FromBlock(stored)
	if query.Has("preview") {
		block.Txs = block.Txs[:min(int(preview), len(block.Txs))]
		for i, tx := range block.Txs {
			block.Txs[i] = tx[:min(len(tx), previewTxSize)]
		}
	}
	writeJSON(w, http.StatusOK, block)
	return nil
}

func number(name, digits string, limit uint64) (uint64, error) {
	n, err := strconv.ParseUint(digits, 10, 64)
	if err != nil || n > limit {
		return 0, refuse(http.StatusBadRequest, "%s must be a whole number from 0 to %d", name, limit)
	}
	return n, nil
}

// streamBlocks writes one block a line. It reads each from the store when the client
// has taken the one before, so a client that stops reading costs one block.
func (a *API) streamBlocks(w http.ResponseWriter, r *http.Request) error {
	query := r.URL.Query()
	from, err := number("from", cmp.Or(query.Get("from"), "1"), math.MaxUint64)
	if err != nil {
		return err
	}
	last := uint64(math.MaxUint64)
	if follow, err := strconv.ParseBool(cmp.Or(query.Get("follow"), "false")); err != nil {
		return refuse(http.StatusBadRequest, "follow must be true or false")
	} else if !follow {
		last = a.node.Status().Height
	}
	if err := a.reserve(r.Context(), a.streams, 1, "streams"); err != nil {
		return err
	}
	defer a.streams.Release(1)
	a.meter.streams.Inc()
	defer a.meter.streams.Dec()

	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	defer context.AfterFunc(a.closing, cancel)()

	w.Header().Set("Content-Type", "application/x-ndjson")
	w.WriteHeader(http.StatusOK)
	if r.Method == http.MethodHead {
		return nil
	}
	if err := a.writeBlocks(ctx, w, max(from, 1), last); err != nil {
		// A last line says why, and the broken connection tells even a client that ignores it.
		if ctx.Err() != nil {
			err = dbft.ErrClosed
		}
		_ = json.NewEncoder(w).Encode(remote.Error{Error: err.Error()})
		_ = http.NewResponseController(w).Flush()
		panic(http.ErrAbortHandler)
	}
	return nil
}

func (a *API) writeBlocks(ctx context.Context, w http.ResponseWriter, height, last uint64) error {
	encoder := json.NewEncoder(w)
	for height <= last {
		if err := cmp.Or(ctx.Err(), http.NewResponseController(w).Flush()); err != nil {
			return err
		}
		block, err := a.awaitBlock(ctx, height)
		if err == nil {
			err = encoder.Encode(remote.FromBlock(block))
			height++
		} else if errors.Is(err, context.DeadlineExceeded) {
			_, err = io.WriteString(w, "\n") // tells an idle cluster from a dead connection
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// awaitBlock waits for a block until it is time for a heartbeat.
func (a *API) awaitBlock(ctx context.Context, height uint64) (block *dbft.Block, err error) {
	ctx, cancel := context.WithTimeout(ctx, a.limits.heartbeat)
	defer cancel()
	for block, err = range a.node.Blocks(ctx, height) {
		break
	}
	return block, err
}
