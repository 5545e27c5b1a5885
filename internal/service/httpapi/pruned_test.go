package httpapi

import (
	"encoding/json"
	"errors"
	"net/http"
	"strings"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

func TestAPrunedHeightIsGoneOnEveryRoute(t *testing.T) {
	s := startServer(t, serverOptions{node: func(cfg *dbft.Config) { cfg.History = 1 << 20 }})
	node, err := remote.New(s.address, "", s.client)
	must(t, err)
	// The stream is held up in its first block, until there is more than sockets hold.
	fill := func() {
		for range 40 {
			s.Commit(0, strings.Repeat("x", 1<<20))
		}
	}
	next := s.Commit(0, "first").Height
	err = node.Stream(t.Context(), next, true, func(b *dbft.Block) error {
		if next++; len(b.Txs) > 0 && string(b.Txs[0]) == "first" {
			fill()
		}
		return nil
	})
	if pruned, ok := errors.AsType[*dbft.PrunedError](err); !ok || pruned.Height != next || pruned.First <= next {
		t.Fatalf("a stream that is overtaken at %d: %v", next, err)
	}

	first := decode[remote.Status](t, s.do("GET /v1/status", "")).FirstHeight
	for _, path := range []string{"/v1/blocks/1", "/v1/blocks/1?preview=1", "/v1/blocks?from=1", "/v1/blocks?from=1&follow=true"} {
		var body remote.Error
		if got := s.do("GET "+path, ""); got.status != http.StatusGone || json.Unmarshal([]byte(got.body), &body) != nil || body.FirstHeight < first || first < 2 {
			t.Errorf("%s: %d, %.200s", path, got.status, got.body)
		}
	}
	for _, path := range []string{"/v1/blocks/0", "/v1/blocks/1000000"} {
		if got := s.do("GET "+path, ""); got.status != http.StatusNotFound {
			t.Errorf("%s: %d", path, got.status)
		}
	}
	var start *dbft.Block
	errEnough := errors.New("enough")
	err = node.Stream(t.Context(), 0, false, func(b *dbft.Block) error { start = b; return errEnough })
	if !errors.Is(err, errEnough) || start.Height < first || start.Time.IsZero() {
		t.Errorf("from the first that is kept: %v", err)
	}
}
