package service_test

import (
	"fmt"
	"net/http"
	"sync/atomic"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/service"
)

// counter counts the transactions. It stores nothing, so at each start it is given the log again.
type counter struct{ atomic.Int64 }

func (*counter) Applied() uint64 { return 0 }

func (c *counter) Apply(b *dbft.Block) error {
	c.Add(int64(len(b.Txs)))
	return nil
}

// This is a whole program. Build it as ./counter, and then:
//
//	cluster up ./demo --program ./counter    # or ./counter ./demo/node0, and so on
//	seq 5 | cluster submit --node 127.0.0.1:7400
//	curl 127.0.0.1:7403/count
func Example() {
	app := new(counter)
	service.Main(service.Config{
		Setup: func(cfg *dbft.Config, _ string) error {
			cfg.App = app
			return nil
		},
		Routes: func(mux *http.ServeMux, node *dbft.Node) {
			mux.HandleFunc("GET /count", func(w http.ResponseWriter, r *http.Request) {
				// After a barrier, the count includes all that has a receipt from any node.
				if _, err := node.Barrier(r.Context()); err != nil {
					http.Error(w, err.Error(), http.StatusServiceUnavailable)
					return
				}
				fmt.Fprintln(w, app.Load())
			})
		},
	})
}
