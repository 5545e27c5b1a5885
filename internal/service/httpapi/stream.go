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

// streamBlocks writes one block a line. It reads each from the store when the client
// has taken the one before, so a client that stops reading costs one block.
func (a *API) streamBlocks(w http.ResponseWriter, r *http.Request) error {
	query := r.URL.Query()
	from, err := number("from", cmp.Or(query.Get("from"), "0"), math.MaxUint64)
	if err != nil {
		return err
	}
	follow, err := strconv.ParseBool(cmp.Or(query.Get("follow"), "false"))
	if err != nil {
		return refuse(http.StatusBadRequest, "follow must be true or false")
	}
	status := a.node.Status()
	if 0 < from && from < status.FirstHeight {
		return &dbft.PrunedError{Height: from, First: status.FirstHeight}
	}
	place, err := a.streams.take(r.Context(), 1)
	if err != nil {
		return err
	}
	defer place.release()
	a.meter.streams.Inc()
	defer a.meter.streams.Dec()

	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	defer context.AfterFunc(a.closing, cancel)()

	s := stream{api: a, out: w, committed: status.Height}
	first := cmp.Or(from, status.FirstHeight, 1)
	w.Header().Set("Content-Type", "application/x-ndjson")
	w.Header().Set("X-Accel-Buffering", "no") // or nginx holds blocks back until its buffer is full
	w.Header().Set(remote.HeightHeader, strconv.FormatUint(s.committed, 10))
	w.Header().Set(remote.FromHeader, strconv.FormatUint(first, 10))
	w.WriteHeader(http.StatusOK)
	if r.Method == http.MethodHead {
		return nil
	}
	for height := first; err == nil && (follow || height <= s.committed); height++ {
		err = s.send(ctx, height)
		// The first block that is kept is the likeliest to go.
		if pruned, ok := errors.AsType[*dbft.PrunedError](err); ok && from == 0 && height == first {
			first, height, err = pruned.First, pruned.First-1, nil
		}
	}
	if err != nil {
		// A last line says why, and the broken connection tells even a client that ignores it.
		if a.closing.Err() != nil {
			err = dbft.ErrClosed
		}
		_ = json.NewEncoder(w).Encode(remote.NewError(err))
		_ = s.flush()
		panic(http.ErrAbortHandler)
	}
	return nil
}

type stream struct {
	api *API
	out http.ResponseWriter
	// committed is a height that the node is known to have.
	committed uint64
}

func (s *stream) send(ctx context.Context, height uint64) error {
	if err := cmp.Or(ctx.Err(), s.flush()); err != nil {
		return err
	}
	for s.committed < height {
		if err := s.awaitMore(ctx); err != nil {
			return err
		} else if s.committed >= height {
			break
		}
		if err := s.heartbeat(); err != nil {
			return err
		}
	}
	block, memory, err := s.api.holdBlock(ctx, height, s.awaitRoom)
	if err != nil {
		return err
	}
	defer memory.release()
	return block.WriteLine(s.out)
}

// awaitMore returns when committed has grown, or it is time for a heartbeat.
func (s *stream) awaitMore(ctx context.Context) error {
	known := s.committed
	select {
	case <-ctx.Done():
		return ctx.Err()
	case result := <-s.api.newHeights.DoChan(strconv.FormatUint(known, 10), func() (any, error) { return s.api.heightAfter(known) }):
		s.committed = result.Val.(uint64)
		return result.Err
	}
}

// heightAfter waits for the node to pass a height, until it is time for a heartbeat.
func (a *API) heightAfter(known uint64) (uint64, error) {
	if height := a.node.Status().Height; height > known {
		return height, nil
	}
	ctx, cancel := context.WithTimeout(a.closing, a.limits.heartbeat)
	defer cancel()
	var err error
	for _, err = range a.node.Blocks(ctx, known+1) {
		break
	}
	if err == nil || errors.Is(err, dbft.ErrPruned) { // a node that fetches a snapshot skips heights
		return known + 1, nil
	} else if errors.Is(err, context.DeadlineExceeded) {
		return known, nil
	}
	return known, err
}

// awaitRoom waits as long as it takes, since a stream has no way to say 429.
func (s *stream) awaitRoom(ctx context.Context, size int64) (*share, error) {
	for {
		if memory, err := s.api.blockBytes.take(ctx, size); err == nil {
			return memory, nil
		}
		if err := cmp.Or(ctx.Err(), s.heartbeat()); err != nil {
			return nil, err
		}
	}
}

// heartbeat tells an idle cluster from a dead connection.
func (s *stream) heartbeat() error {
	_, err := io.WriteString(s.out, "\n")
	return cmp.Or(err, s.flush())
}

func (s *stream) flush() error { return http.NewResponseController(s.out).Flush() }
