package daemon

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/dbft/dbft/client"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/internal/text"
)

const testTimeout = time.Second

// submitUntilE submits lines, two a request, to a node that never answers for "e".
func submitUntilE(t *testing.T, lines io.Reader, progress func(int)) (Submitted, error) {
	t.Parallel()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var txs []remote.Tx
		if body, _ := io.ReadAll(r.Body); json.Unmarshal(body, &txs) != nil || string(txs[0].Data) == "e" {
			<-r.Context().Done()
		}
		_ = json.NewEncoder(w).Encode(remote.Receipts{Receipts: make([]remote.Outcome, len(txs))})
	}))
	defer server.Close()
	cluster, err := client.New(client.Config{Nodes: []client.Node{{URL: server.URL}}})
	harness.Must(t, err)
	defer cluster.Close()
	source := SubmitSource([]string{text.Stdin}, []Report{{}})
	source.Stdin, source.BatchLines = lines, 2
	input, err := source.Open(t.Context())
	harness.Must(t, err)
	return Submit(t.Context(), cluster, input, testTimeout, progress, nil)
}

func TestSubmitCountsWhatCommittedAndWhatMayYetAtATimeout(t *testing.T) {
	done, err := submitUntilE(t, strings.NewReader("a\nb\nc\nd\ne\nf\ng\n"), func(int) {})
	if done.Transactions != 4 || done.Open != 2 || !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %+v, %v", done, err)
	}
}

func TestAPauseInTheInputIsNoTimeout(t *testing.T) {
	rest, writer := io.Pipe()
	done, err := submitUntilE(t, io.MultiReader(strings.NewReader("a\n"), rest, strings.NewReader("b\n")), func(int) {
		time.AfterFunc(testTimeout*3/2, func() { writer.Close() })
	})
	if done.Transactions != 2 || err != nil {
		t.Errorf("got %+v, %v", done, err)
	}
}
