package httpapi

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

const followRequest = "GET /v1/blocks?follow=true HTTP/1.1\r\nHost: localhost\r\n\r\n"

func TestAPreviewIsShortAndLeavesTheBlockWhole(t *testing.T) {
	s := startServer(t, serverOptions{})
	long := strings.Repeat("x", 500)
	height := decode[remote.Receipts](t, s.do("POST /v1/txs", long+"\nb\nc")).Receipts[0].Height
	block := decode[remote.Block](t, s.do(fmt.Sprintf("GET /v1/blocks/%d?preview=2", height), ""))
	if len(block.Txs) != 2 || len(block.Txs[0]) != previewTxSize || block.TxCount != 3 || block.Bytes != 502 {
		t.Errorf("%+v", block)
	}
	if s.log()[0] != long {
		t.Error("the preview has cut the node's block")
	}
}

func TestAStreamHasHistoryThenNewBlocksThenTheReasonForItsEnd(t *testing.T) {
	s := startServer(t, serverOptions{limits: func(l *limits) { l.heartbeat = time.Millisecond }})
	s.do("POST /v1/tx", "skipped")
	from := decode[remote.Receipt](t, s.do("POST /v1/tx", "old")).Height
	node, err := remote.New(s.address, "", s.client)
	must(t, err)
	var seen string
	err = node.Stream(t.Context(), from, true, func(b *dbft.Block) error {
		for _, tx := range b.Txs {
			if seen += string(tx); seen == "old" {
				s.do("POST /v1/tx", ", new")
			} else {
				s.stop()
			}
		}
		return nil
	})
	if seen != "old, new" || err == nil || !strings.Contains(err.Error(), dbft.ErrClosed.Error()) {
		t.Errorf("%q, %v", seen, err)
	}
}

func TestAnIdleStreamHasHeartbeats(t *testing.T) {
	s := startServer(t, serverOptions{limits: func(l *limits) { l.heartbeat = time.Millisecond }})
	response, err := http.ReadResponse(bufio.NewReader(s.dial(followRequest)), nil)
	must(t, err)
	beats := make([]byte, 3)
	if _, err := io.ReadFull(response.Body, beats); err != nil || string(beats) != "\n\n\n" {
		t.Errorf("%q, %v", beats, err)
	}
}

// fillSockets commits more than the kernel buffers for a connection.
func (s *testServer) fillSockets() (last uint64) {
	for range 12 {
		last = decode[remote.Receipt](s.t, s.do("POST /v1/tx", strings.Repeat("x", 1<<20))).Height
	}
	return last
}

func TestAFollowerThatStopsReadingHoldsNobodyUp(t *testing.T) {
	s := startServer(t, serverOptions{limits: func(l *limits) { l.write = time.Hour }})
	stalled := s.dial(followRequest)
	defer stalled.Close()
	s.awaitMetric("dbft_http_streams 1")
	last := s.fillSockets()

	node, err := remote.New(s.address, "", s.client)
	must(t, err)
	done := errors.New("done")
	if err := node.Stream(t.Context(), last, true, func(*dbft.Block) error { return done }); !errors.Is(err, done) {
		t.Errorf("another follower: %v", err)
	}
	s.awaitMetric("dbft_http_streams 1")
}

func TestAFollowerThatStopsReadingIsCutOff(t *testing.T) {
	s := startServer(t, serverOptions{limits: func(l *limits) { l.write = time.Second }})
	s.dial(followRequest)
	s.awaitMetric("dbft_http_streams 1")
	s.fillSockets()
	s.awaitMetric("dbft_http_streams 0")
}
