package httpapi

import (
	"embed"
	"io/fs"
	"net/http"
	"strings"
)

// dashboard is the page that shows an operator how a node and its cluster are doing. It
// is plain HTML, CSS and JavaScript, and learns all that it shows from the API.
//
//go:embed dashboard
var dashboard embed.FS

// pagePolicy lets the page load and ask nothing but its own node, and makes the
// browser refuse to parse any string as HTML: transactions come from strangers.
const pagePolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// serveDashboard serves the page at "/" and its files beside it. They hold nothing about
// the node, so they need no token: the page asks the operator for one when the API does.
func serveDashboard(w http.ResponseWriter, r *http.Request) error {
	if r.Method != http.MethodGet && r.Method != http.MethodHead || strings.HasPrefix(r.URL.Path, "/v1/") {
		return refuse(http.StatusNotFound, "no such route; /openapi.json lists them")
	}
	files, err := fs.Sub(dashboard, "dashboard")
	if err != nil {
		return err
	}
	w.Header().Set("Content-Security-Policy", pagePolicy)
	w.Header().Set("Referrer-Policy", "no-referrer")
	w.Header().Set("Cache-Control", "no-cache")
	http.FileServerFS(files).ServeHTTP(w, r)
	return nil
}
