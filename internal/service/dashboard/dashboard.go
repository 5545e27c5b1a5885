// Package dashboard serves the page that shows an operator how a node and its
// cluster are doing. The page is plain HTML, CSS and JavaScript, embedded in
// the binary, and learns all that it shows from the node's HTTP API.
package dashboard

import (
	"embed"
	"io/fs"
	"net/http"
)

//go:embed static
var embedded embed.FS

// policy lets the page load and ask nothing but its own node, and makes the
// browser refuse to parse any string as HTML: transactions come from strangers.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// Handler serves the page at "/" and its files beside it. They hold nothing
// about the node, so they need no token: the page asks the operator for one
// when the API does.
func Handler() http.Handler {
	static, err := fs.Sub(embedded, "static")
	if err != nil {
		panic(err) // only for a malformed name, and this one is a constant
	}
	files := http.FileServerFS(static)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", policy)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Referrer-Policy", "no-referrer")
		w.Header().Set("Cache-Control", "no-cache")
		files.ServeHTTP(w, r)
	})
}
