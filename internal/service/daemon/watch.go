package daemon

import (
	"context"
	"log/slog"
	"time"

	"github.com/dbft/dbft"
)

// watch logs when the node is held up and when it goes on, until it or the context ends.
func watch(ctx context.Context, node *dbft.Node, logger *slog.Logger) {
	// Members seldom start at the same instant, so a short wait is no news.
	const firstWarning, laterWarnings = 5 * time.Second, time.Minute
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	warnAt, announced := time.Now().Add(firstWarning), false
	for {
		select {
		case <-ctx.Done():
			return
		case <-node.Done():
			return
		case now := <-ticker.C:
			switch status := node.Status(); {
			case status.Waiting == "":
				if !announced {
					logger.Info("node is ready", "height", status.Height)
				}
				warnAt, announced = now.Add(firstWarning), true
			case now.After(warnAt):
				logger.Warn("node is held up", "reason", status.Waiting)
				warnAt, announced = now.Add(laterWarnings), false
			}
		}
	}
}
