package httpapi

import (
	"cmp"
	"context"
	"errors"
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
	place, err := a.blockReads.take(r.Context(), 1)
	if err != nil {
		return err
	}
	defer place.release()

	block, memory, err := a.holdBlock(r.Context(), height, a.blockBytes.take)
	if errors.Is(err, dbft.ErrNoBlock) && (height == 0 || !errors.Is(err, dbft.ErrPruned)) {
		return refuse(http.StatusNotFound, "this node has no block at height %d; heights count from 1", height)
	} else if err != nil {
		return err
	}
	defer memory.release()
	if query.Has("preview") {
		block.Txs = previewOf(block.Txs[:min(int(preview), len(block.Txs))])
	}
	w.Header().Set("Content-Type", "application/json")
	_ = block.WriteLine(w) // a client that has left needs no answer
	return nil
}

func previewOf(txs [][]byte) (starts [][]byte) {
	for _, tx := range txs {
		starts = append(starts, tx[:min(len(tx), previewTxSize)])
	}
	return starts
}

func number(name, digits string, limit uint64) (uint64, error) {
	n, err := strconv.ParseUint(digits, 10, 64)
	if err != nil || n > limit {
		return 0, refuse(http.StatusBadRequest, "%s must be a whole number from 0 to %d", name, limit)
	}
	return n, nil
}

// holdBlock returns a block, and the share of memory to release after it. A block's size shows
// only once it is read, so one that finds no room is dropped, and read again when there is.
func (a *API) holdBlock(ctx context.Context, height uint64, awaitRoom func(context.Context, int64) (*share, error)) (remote.Block, *share, error) {
	const memoryPerTx = 80 // its slice, its key and its place in the index
	if err := a.blockLoads.Acquire(ctx, 1); err != nil {
		return remote.Block{}, nil, dbft.ErrClosed
	}
	block, err := a.readBlock(height)
	size := int64(block.Bytes + block.TxCount*memoryPerTx)
	memory := a.blockBytes.tryTake(ctx, size)
	a.blockLoads.Release(1)
	if memory != nil {
		return block, memory, err
	}
	if memory, err = awaitRoom(ctx, size); err != nil {
		return remote.Block{}, nil, err
	}
	if block, err = a.readBlock(height); err != nil {
		memory.release()
	}
	return block, memory, err
}

func (a *API) readBlock(height uint64) (remote.Block, error) {
	block, err := a.node.Block(height)
	if err != nil {
		return remote.Block{}, err
	}
	return remote.FromBlock(block), nil
}
