package httpapi

import (
	"context"
	"net/http"

	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

func (a *API) serveBarrier(w http.ResponseWriter, r *http.Request) error {
	ctx, cancel := context.WithTimeout(r.Context(), a.limits.commit)
	defer cancel()
	height, err := a.node.Barrier(ctx)
	if err != nil {
		return refuse(http.StatusServiceUnavailable, "the node cannot show that it is up to date: %s", a.whyNot(err))
	}
	writeJSON(w, http.StatusOK, remote.Barrier{Height: height})
	return nil
}
