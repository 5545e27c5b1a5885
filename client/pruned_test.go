package client_test

import (
	"errors"
	"fmt"
	"net/http"
	"path"
	"strconv"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/client"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
	"github.com/dbft/dbft/internal/test/harness"
)

const (
	lastHeight = 40
	// In place of a first height: the node gives no block, and no error.
	stalls = 0
)

// keeping returns a client of nodes that keep the same chain from those heights on, and give receipts for height 2.
// That of node 0 differs from the rest.
func keeping(t *testing.T, faulty int, firsts ...uint64) *client.Client {
	cfg := client.Config{Faulty: faulty, Timeout: harness.Patience}
	var handlers []http.Handler
	for self, first := range firsts {
		if first == stalls {
			cfg.Timeout = time.Second
		}
		handlers = append(handlers, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			height, err := strconv.ParseUint(r.URL.Query().Get("from"), 10, 64)
			if err != nil {
				height, _ = strconv.ParseUint(path.Base(r.URL.Path), 10, 64)
			}
			switch {
			case r.URL.Path == "/v1/status":
				say(w, remote.Status{Self: self})
			case r.Method == http.MethodPost:
				say(w, remote.Receipts{Receipts: []remote.Outcome{{Receipt: remote.Receipt{Height: 2, Index: min(self, 1)}, Result: []byte("done")}}})
			case first == stalls:
				<-r.Context().Done()
			case height < first:
				w.WriteHeader(http.StatusGone)
				say(w, remote.NewError(&dbft.PrunedError{Height: height, First: first}))
			case err != nil:
				say(w, remote.Block{Height: height})
			default:
				for ; height <= lastHeight; height++ {
					say(w, remote.Block{Height: height})
				}
			}
		}))
	}
	return clientOf(t, cfg, handlers...)
}

func TestReadingFromNodesThatKeepDifferentRanges(t *testing.T) {
	t.Parallel()
	const never = 1 << 60
	for _, c := range []struct {
		faulty int
		firsts []uint64
		want   uint64
	}{
		{0, []uint64{10}, 10},
		{0, []uint64{20, 1}, 1},
		{0, []uint64{20, 10}, 10},
		{0, []uint64{stalls, 10}, 10},
		{1, []uint64{30, 1, 20, 1}, 1},
		{1, []uint64{30, 1, 20, 10}, 10},
		{1, []uint64{never, 1, 1}, 1},
		{1, []uint64{never, 1, 10}, 10},
		{1, []uint64{never, 10, 10, 10}, 10},
		{1, []uint64{stalls, 1, 10, 20}, 10},
	} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			t.Parallel()
			ctx, cluster := harness.Patient(t), keeping(t, c.faulty, c.firsts...)
			_, err := cluster.Block(ctx, 1)
			if pruned, ok := errors.AsType[*dbft.PrunedError](err); c.want == 1 && err != nil || c.want > 1 && (!ok || pruned.First != c.want) {
				t.Errorf("block 1: %v", err)
			}
			next := c.want
			for block, err := range cluster.Blocks(ctx, 0) {
				if must(t, err); block.Height != next {
					t.Fatalf("block %d in place of %d", block.Height, next)
				} else if next++; next > lastHeight {
					break
				}
			}
			for _, err := range cluster.Blocks(ctx, 1) {
				if errors.Is(err, dbft.ErrPruned) != (c.want > 1) {
					t.Errorf("from 1: %v", err)
				}
				break
			}
		})
	}
}

func TestAReceiptForAPrunedBlockNeedsTheWordOfEnoughNodes(t *testing.T) {
	c := keeping(t, 1, 10, 10, 10)
	receipt, data, err := c.Execute(harness.Patient(t), dbft.Tx{Key: "old", Data: []byte("a")})
	if receipt != (dbft.Receipt{Height: 2, Index: 1}) || string(data) != "done" || err != nil {
		t.Errorf("%+v, %q, %v", receipt, data, err)
	}
	if err := c.Confirm(harness.Patient(t), []byte("a"), receipt); !errors.Is(err, dbft.ErrPruned) {
		t.Error(err)
	}
}
