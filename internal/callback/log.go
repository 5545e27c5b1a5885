package callback

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

const (
	// logPatience is how long a caller waits for its line. After that nobody waits,
	// until the handler has caught up.
	logPatience = 250 * time.Millisecond
	// maxLines bounds the lines that wait for the handler.
	maxLines = 256
)

// Log stands between a node and an embedder's slog.Handler, which may crash, block, or
// call the node back. The handler gets one line at a time, in order, on another goroutine.
type Log struct {
	crashed func(*Crash)

	mu      sync.Mutex
	last    chan struct{} // closed once the latest line is written
	waiting int
	dropped int // since the latest line
	isLate  bool
}

// NewLog returns a logger that writes to another, and the Log between them.
func NewLog(to *slog.Logger, crashed func(*Crash)) (*slog.Logger, *Log) {
	l := &Log{crashed: crashed, last: make(chan struct{})}
	close(l.last)
	if to.Handler() == slog.DiscardHandler {
		return to, l
	}
	return slog.New(handler{l, to.Handler}), l
}

// Flush waits until the lines so far are written.
func (l *Log) Flush() {
	l.mu.Lock()
	last := l.last
	l.mu.Unlock()
	<-last
}

// add queues a line. It returns a channel to wait on, or nil.
func (l *Log) add(line slog.Record, write func(slog.Record)) <-chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.waiting == maxLines {
		l.dropped++
		return nil
	}
	if l.dropped > 0 {
		line.AddAttrs(slog.Int("lines_dropped", l.dropped))
	}
	previous, written := l.last, make(chan struct{})
	l.last, l.waiting, l.dropped = written, l.waiting+1, 0
	go func() {
		defer close(written)
		defer l.remove()
		<-previous
		Guard("Logger", func() { write(line) }, l.crashed)
	}()
	if l.isLate {
		return nil
	}
	return written
}

func (l *Log) remove() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.waiting--
	l.isLate = l.isLate && l.waiting > 0
}

func (l *Log) await(written <-chan struct{}) {
	select {
	case <-written:
	case <-time.After(logPatience):
		l.mu.Lock()
		defer l.mu.Unlock()
		l.isLate = l.waiting > 0
	}
}

// handler puts off every call of the embedder's handler until a line is written.
type handler struct {
	log    *Log
	target func() slog.Handler
}

func (handler) Enabled(context.Context, slog.Level) bool { return true }

func (h handler) Handle(ctx context.Context, line slog.Record) error {
	written := h.log.add(line.Clone(), func(line slog.Record) {
		if target := h.target(); target.Enabled(ctx, line.Level) {
			_ = target.Handle(ctx, line) // slog.Logger ignores it too
		}
	})
	if written != nil {
		h.log.await(written)
	}
	return nil
}

func (h handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return handler{h.log, func() slog.Handler { return h.target().WithAttrs(attrs) }}
}

func (h handler) WithGroup(name string) slog.Handler {
	return handler{h.log, func() slog.Handler { return h.target().WithGroup(name) }}
}
