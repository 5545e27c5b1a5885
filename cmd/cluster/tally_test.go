package main

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/service"
)

// tallyMain is an embedder's node program.
func tallyMain() {
	app := new(harness.Tally)
	service.Main(service.Config{
		Setup: func(cfg *dbft.Config, _ string) error {
			cfg.App, cfg.Check = app, func(tx []byte) error {
				if bytes.ContainsRune(tx, ' ') {
					return errors.New("a value is one word")
				}
				return nil
			}
			return nil
		},
		Routes: func(mux *http.ServeMux, node *dbft.Node) {
			mux.HandleFunc("GET /applied", func(w http.ResponseWriter, r *http.Request) {
				if _, err := node.Barrier(r.Context()); err == nil {
					fmt.Fprint(w, app.Applied())
				}
			})
		},
	})
}
