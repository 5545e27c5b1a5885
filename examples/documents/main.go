// Documents is a node program that keeps versioned documents in bbolt, an embedded database.
//
//	go build -o documents ./examples/documents
//	cluster init ./demo --retain 128MiB
//	cluster up ./demo --program ./documents    # or ./documents ./demo/node0, and so on
//	echo 'put motd Hello, world' | cluster submit --node 127.0.0.1:7400
//	curl 127.0.0.1:7403/documents/motd
package main

import (
	"encoding/json"
	"errors"
	"net/http"
	"path/filepath"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/service"
)

func main() { service.Main(newService()) }

func newService() service.Config {
	var s *store
	return service.Config{
		Setup: func(cfg *dbft.Config, dir string) (err error) {
			s, err = openStore(filepath.Join(dir, "documents.db"))
			cfg.App, cfg.Check = s, check
			return err
		},
		Routes: func(mux *http.ServeMux, node *dbft.Node) {
			mux.Handle("GET /documents/{name...}", serveDocument(node, s))
		},
	}
}

// serveDocument misses no write that has a receipt from any member.
func serveDocument(node *dbft.Node, s *store) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if _, err := node.Barrier(r.Context()); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		switch doc, err := s.get(r.PathValue("name")); {
		case errors.Is(err, errNoDocument):
			http.Error(w, err.Error(), http.StatusNotFound)
		case err != nil:
			http.Error(w, err.Error(), http.StatusInternalServerError)
		default:
			w.Header().Set("Content-Type", "application/json")
			_ = json.NewEncoder(w).Encode(doc) // it fails only if the client has left
		}
	}
}
