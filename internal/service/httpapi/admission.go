package httpapi

import (
	"context"
	"fmt"
	"net/http"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

// reserve takes a share of what is limited, after a short wait at most.
func (a *API) reserve(ctx context.Context, limited *semaphore.Weighted, share int64, what string) error {
	if limited.TryAcquire(share) {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, a.limits.room)
	defer cancel()
	if limited.Acquire(ctx, share) != nil {
		return refuse(http.StatusTooManyRequests, "the node is at its limit of %s; try again", what)
	}
	return nil
}

// health remembers for a moment whether the node is ready, so that requests by the
// thousand do not each ask the protocol for its status.
type health struct {
	mu         sync.Mutex
	checkedAt  time.Time
	ready      bool
	catchingUp bool
	waiting    string
}

const healthLifetime = 50 * time.Millisecond

func (a *API) readiness() (ready, catchingUp bool, waiting string) {
	h := &a.health
	h.mu.Lock()
	defer h.mu.Unlock()
	if time.Since(h.checkedAt) >= healthLifetime {
		status := a.node.Status()
		h.checkedAt, h.ready, h.catchingUp, h.waiting = time.Now(), status.Ready, status.CatchingUp, status.Waiting
	}
	return h.ready, h.catchingUp, h.waiting
}

// awaitReady keeps transactions out of a node that cannot commit them, so that their
// client knows where it stands and can turn to another.
func (a *API) awaitReady(ctx context.Context) error {
	for deadline := time.Now().Add(a.limits.quorum); ; time.Sleep(healthLifetime) {
		ready, _, waiting := a.readiness()
		switch {
		case a.closing.Err() != nil:
			return refuse(http.StatusServiceUnavailable, "the node is stopping, so it took nothing")
		case ctx.Err() != nil: // the client may have turned to another node long ago
			return refuse(http.StatusServiceUnavailable, "the connection was closed, so the node took nothing")
		case ready:
			return nil
		case time.Now().After(deadline):
			return refuse(http.StatusServiceUnavailable, "the node is not ready, so it took nothing: %s", waiting)
		}
	}
}

func (a *API) serveStatus(w http.ResponseWriter, _ *http.Request) error {
	status := remote.FromStatus(a.node.Status())
	status.Cluster, status.MaxTxSize, status.Latency = a.cfg.Cluster, a.cfg.MaxTxSize, a.meter.latency()
	for k := range min(len(status.Peers), len(a.cfg.Names)) {
		status.Peers[k].Name = a.cfg.Names[k]
	}
	writeJSON(w, http.StatusOK, status)
	return nil
}

func (a *API) serveAlive(w http.ResponseWriter, _ *http.Request) error {
	select {
	case <-a.node.Done():
		return refuse(http.StatusServiceUnavailable, "the node has stopped")
	default:
		fmt.Fprintln(w, "ok")
		return nil
	}
}

// serveReady needs no token, so it names no member.
func (a *API) serveReady(w http.ResponseWriter, _ *http.Request) error {
	switch ready, catchingUp, _ := a.readiness(); {
	case catchingUp:
		return refuse(http.StatusServiceUnavailable, "catching up")
	case !ready:
		return refuse(http.StatusServiceUnavailable, "no quorum")
	}
	fmt.Fprintln(w, "ready")
	return nil
}
