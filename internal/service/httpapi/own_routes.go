package httpapi

import (
	"io/fs"
	"net/http"
	"runtime/debug"
)

// otherRoutes serves what is no route of the API: the dashboard's files, and the embedder's routes.
func (a *API) otherRoutes() http.Handler {
	page, own := a.guarded(anyone, serveDashboard), a.guarded(clients, a.serveOwn)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, err := fs.Stat(dashboard, "dashboard"+r.URL.Path); err == nil || a.cfg.Routes == nil {
			page.ServeHTTP(w, r)
		} else {
			own.ServeHTTP(w, r)
		}
	})
}

func (a *API) serveOwn(w http.ResponseWriter, r *http.Request) error {
	// net/http would log a panic among what any stranger can cause, where nobody looks.
	defer func() {
		if cause := recover(); cause != nil {
			if cause != http.ErrAbortHandler { //nolint:errorlint // as net/http compares it
				a.cfg.Logger.Error("a route panicked", "route", r.Pattern, "panic", cause, "stack", string(debug.Stack()))
			}
			panic(http.ErrAbortHandler)
		}
	}()
	limited := *r // net/http looks at the body of its own
	limited.Body = http.MaxBytesReader(w, pacedBody{r.Body, connectionOf(r.Context())}, int64(maxBulkBody(a.cfg.MaxTxSize)))
	// The pattern is for the metrics and the log. When net/http redirects a CONNECT, it is the client's path.
	if r.Method != http.MethodConnect {
		defer func() { r.Pattern = limited.Pattern }()
	}
	a.cfg.Routes.ServeHTTP(w, &limited)
	return nil
}
