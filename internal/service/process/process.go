// Package process has the manners that the cluster command shares with an embedder's own node
// program: its log, signals, exit status, crashes and memory.
package process

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/clusterfile"
)

// The exit statuses beside 0. A service manager should restart a node only after the first.
const (
	ExitFailed = 1
	ExitUsage  = 2
)

// ExitStatus tells a mistake in a file or a setting from a failure.
func ExitStatus(err error) int {
	if _, inFile := errors.AsType[*clusterfile.Error](err); inFile || errors.Is(err, dbft.ErrConfig) {
		return ExitUsage
	}
	return ExitFailed
}

// UntilSignal returns a context that Ctrl-C or SIGTERM ends. A second signal gets the default, and kills.
func UntilSignal() context.Context {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	return ctx
}

// Logging is the form of a log.
type Logging struct{ Format, Level string }

// AddFlags takes the default level.
func (l *Logging) AddFlags(flags *flag.FlagSet, level string) {
	flags.StringVar(&l.Format, "log-format", "text", "text or json")
	flags.StringVar(&l.Level, "log-level", level, "debug, info, warn or error")
}

// Logger fails if a flag is wrong.
func (l *Logging) Logger(w io.Writer) (*slog.Logger, error) {
	var level slog.Level
	if level.UnmarshalText([]byte(l.Level)) != nil {
		return nil, fmt.Errorf("--log-level %q: choose debug, info, warn or error", l.Level)
	}
	switch options := (&slog.HandlerOptions{Level: level}); l.Format {
	case "text":
		return slog.New(slog.NewTextHandler(w, options)), nil
	case "json":
		return slog.New(slog.NewJSONHandler(w, options)), nil
	}
	return nil, fmt.Errorf("--log-format %q: choose text or json", l.Format)
}

// Node is a process that runs one node.
type Node struct {
	logging Logging
	child   bool
}

// AddFlags adds those that are about the process, and not the node.
func (n *Node) AddFlags(flags *flag.FlagSet) {
	n.logging.AddFlags(flags, "info")
	flags.BoolVar(&n.child, "child", false, "stop when stdin ends, as it does when the parent process dies")
}

// Begin readies the process, and returns the node's context and logger. It fails if a flag is wrong.
func (n *Node) Begin(ctx context.Context, stdin io.Reader, stderr io.Writer) (context.Context, *slog.Logger, error) {
	logger, err := n.logging.Logger(stderr)
	if err != nil {
		return nil, nil, err
	}
	limitMemory(logger)
	signal.Ignore(syscall.SIGPIPE) // a node outlives the reader of its log
	if !n.child {
		return ctx, logger, nil
	}
	ctx, cancel := context.WithCancel(ctx)
	go func() {
		defer cancel()
		_, _ = io.Copy(io.Discard, stdin)
	}()
	return ctx, logger, nil
}
