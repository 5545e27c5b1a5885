package httpapi

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

// readiness says whether a transaction could commit through the node.
type readiness struct {
	ready, isLeaving bool
	// cause says why not, and names no member, address or file. waiting is that of the status.
	cause, waiting string
}

func readinessOf(status dbft.Status) readiness {
	r := readiness{ready: status.Ready, cause: "held up", waiting: status.Waiting}
	switch i := slices.IndexFunc(status.Alarms, func(a dbft.Alarm) bool { return a.Text == status.Waiting }); {
	case len(status.Members) == 0:
		r.cause = "the node has stopped"
	case i >= 0:
		r.cause = status.Alarms[i].Kind
	case status.CatchingUp:
		r.cause = "catching up"
	case strings.HasPrefix(status.Waiting, "no quorum"):
		r.cause = "no quorum"
	}
	return r
}

// health remembers the readiness for a moment, so that requests by the thousand do not
// each ask the protocol for its status.
type health struct {
	mu        sync.Mutex
	checkedAt time.Time
	last      readiness
}

const healthLifetime = 50 * time.Millisecond

func (a *API) readiness() readiness {
	if a.closing.Err() != nil {
		return readiness{cause: "the node is stopping"}
	}
	h := &a.health
	h.mu.Lock()
	defer h.mu.Unlock()
	if time.Since(h.checkedAt) >= healthLifetime {
		status := a.node.Status()
		if h.last, h.checkedAt = readinessOf(status), time.Now(); !status.Ready && a.isLeaving(status.Self) {
			h.last.isLeaving, h.last.cause = true, "removed"
		}
	}
	return h.last
}

// holdUp is an addition to an error, if the node knows what holds it up.
func (a *API) holdUp() string {
	if waiting := a.readiness().waiting; waiting != "" {
		return " (" + waiting + ")"
	}
	return ""
}

// whyNot puts into words why a wait for the node has failed.
func (a *API) whyNot(err error) string {
	switch {
	case errors.Is(err, context.Canceled):
		return "the node is stopping" // or the client has left, and does not hear it
	case errors.Is(err, context.DeadlineExceeded):
		return cmp.Or(a.readiness().waiting, err.Error())
	}
	return err.Error()
}

// awaitReady keeps transactions out of a node that cannot commit them, so that their
// client knows where it stands and can turn to another.
func (a *API) awaitReady(ctx context.Context) error {
	for deadline := time.Now().Add(a.limits.quorum); ; time.Sleep(healthLifetime) {
		state := a.readiness()
		switch {
		case state.isLeaving || errors.Is(a.node.Err(), dbft.ErrRemoved):
			return fmt.Errorf("%w, so it took nothing; turn to another member", dbft.ErrRemoved)
		case a.closing.Err() != nil:
			return refuse(http.StatusServiceUnavailable, "the node is stopping, so it took nothing")
		case ctx.Err() != nil: // the client may have turned to another node long ago
			return refuse(http.StatusServiceUnavailable, "the connection was closed, so the node took nothing")
		case state.ready:
			return nil
		case time.Now().After(deadline):
			return refuse(http.StatusServiceUnavailable, "the node is not ready, so it took nothing: %s", state.waiting)
		}
	}
}

func (a *API) serveStatus(w http.ResponseWriter, _ *http.Request) error {
	status := remote.FromStatus(a.node.Status())
	status.Cluster, status.MaxTxSize, status.Latency = a.cfg.Cluster, a.cfg.MaxTxSize, a.meter.latency()
	status.Removed = a.isRemoved(a.node.Membership().Epoch, status.Self)
	for i, p := range status.Peers {
		status.Peers[i].Name = a.nameOf(p.Member, p.Name)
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

// serveReady needs no token, so it gives the details only to those who may read the status.
func (a *API) serveReady(w http.ResponseWriter, r *http.Request) error {
	state := a.readiness()
	switch {
	case state.ready:
		fmt.Fprintln(w, "ready")
		return nil
	case state.waiting == "" || a.cfg.Token != "" && !hasToken(r, a.cfg.Token):
		return refuse(http.StatusServiceUnavailable, "%s", state.cause)
	case strings.HasPrefix(state.waiting, state.cause):
		return refuse(http.StatusServiceUnavailable, "%s", state.waiting)
	}
	return refuse(http.StatusServiceUnavailable, "%s: %s", state.cause, state.waiting)
}
