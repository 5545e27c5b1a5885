package httpapi

import (
	"fmt"
	"net/http"

	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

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
