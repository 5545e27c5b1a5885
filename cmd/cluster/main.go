// Command cluster runs, operates, simulates and measures clusters of dbft nodes.
//
// Results go to stdout; progress and summaries go to stderr. The exit status is 0
// when done, 1 on failure, and 2 for wrong usage or input.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// The first signal stops cleanly. A second one gets the default, and kills.
	context.AfterFunc(ctx, stop)
	os.Exit(execute(ctx, newRootCommand()))
}
