package client_test

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/client"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
	"github.com/dbft/dbft/internal/test/harness"
)

// alteredOutcomes commits, and then lies about each outcome.
func alteredOutcomes(alter func(*remote.Outcome)) front {
	return func(w http.ResponseWriter, r *http.Request, api http.Handler) {
		if r.Method != http.MethodPost {
			api.ServeHTTP(w, r)
		} else if answer, ok := trueAnswer[remote.Receipts](r, api); ok {
			for i := range answer.Receipts {
				alter(&answer.Receipts[i])
			}
			say(w, answer)
		}
	}
}

func TestAFalseResultFoolsOnlyAClientThatTrustsTheNode(t *testing.T) {
	t.Parallel()
	for name, lie := range map[string]func(*remote.Outcome){
		"no lie":        nil,
		"other data":    func(o *remote.Outcome) { o.Result = []byte("forged") },
		"refuses":       func(o *remote.Outcome) { o.Refused = "forged" },
		"hides all":     func(o *remote.Outcome) { *o = remote.Outcome{Receipt: o.Receipt} },
		"has forgotten": func(o *remote.Outcome) { *o = remote.Outcome{Receipt: o.Receipt, NoResult: remote.NotKept} },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			first := honest
			if lie != nil {
				first = alteredOutcomes(lie)
			}
			s := serve(t, first, harness.Tallies)
			isTrue := func(c *client.Client, number string) bool {
				_, results, err := c.ExecuteAll(s.ctx, dbft.Tx{Data: []byte("a")}, dbft.Tx{Data: []byte("b")})
				must(t, err)
				receipt, _, err := c.Execute(s.ctx, dbft.Tx{Data: []byte("unwelcome")})
				return string(results[1].Data) == number && results[1].Err == nil &&
					receipt.Height > 0 && errors.Is(err, dbft.ErrAppRefused) && strings.HasSuffix(err.Error(), "is not welcome")
			}
			if !isTrue(s.patientClient(1), "2") {
				t.Error("a client that allows for a liar got a false result")
			}
			if got := isTrue(s.patientClient(0), "5"); got != (lie == nil) {
				t.Errorf("a trusting client got the true results: %v", got)
			}
			if log := s.log(); !slices.Equal(log, []string{"a", "b", "unwelcome", "a", "b", "unwelcome"}) {
				t.Errorf("log %q", log)
			}
		})
	}
}

func TestResultsOnWhichTooFewAgreeAreNone(t *testing.T) {
	s := serve(t, alteredOutcomes(func(o *remote.Outcome) { o.Result = []byte("forged") }), harness.Tallies)
	s.nodes = s.nodes[:3]
	s.servers[2].Close()
	if receipt, data, err := s.patientClient(1).Execute(s.ctx, dbft.Tx{Data: []byte("a")}); !errors.Is(err, dbft.ErrNoResult) || data != nil || !s.isTrue("a", receipt) {
		t.Errorf("%+v, %q, %v", receipt, data, err)
	}
}

func TestATimeoutSaysWhatTheNodeWaitsFor(t *testing.T) {
	s := serve(t, honest)
	s.Stop(2, 3)
	c := s.patientClient(0)
	harness.Eventually(t, "the error names the missing members", func() bool {
		ctx, cancel := context.WithTimeout(s.ctx, 50*time.Millisecond)
		defer cancel()
		_, err := c.Submit(ctx, []byte("a"))
		return errors.Is(err, context.DeadlineExceeded) && strings.Contains(err.Error(), "waiting for members 2, 3")
	})
}

func TestAMemberThatFailsIsAskedLastForResults(t *testing.T) {
	var asked atomic.Int32
	s := serve(t, func(w http.ResponseWriter, r *http.Request, api http.Handler) {
		if r.Method != http.MethodPost {
			api.ServeHTTP(w, r)
			return
		}
		asked.Add(1)
		w.WriteHeader(http.StatusGatewayTimeout)
	}, harness.Tallies)
	s.nodes[0], s.nodes[1] = s.nodes[1], s.nodes[0]
	c := s.patientClient(1)
	for i := range 3 {
		if _, data, err := c.Execute(s.ctx, dbft.Tx{Data: []byte("a")}); err != nil || string(data) != strconv.Itoa(i+1) {
			t.Fatalf("%q, %v", data, err)
		}
	}
	if asked.Load() > 1 {
		t.Errorf("the client has waited for it %d times", asked.Load())
	}
}

func TestResultsThatAreSlowToArriveGetLonger(t *testing.T) {
	const timeout = 50 * time.Millisecond
	s := serve(t, func(w http.ResponseWriter, r *http.Request, api http.Handler) {
		api.ServeHTTP(w, r)
		time.Sleep(3 * timeout) // the answer is sent when the handler returns
	}, harness.Tallies)
	c, err := client.New(client.Config{Nodes: s.nodes[:1], Timeout: timeout})
	must(t, err)
	defer c.Close()
	if _, data, err := c.Execute(s.ctx, dbft.Tx{Data: []byte("a")}); err != nil || string(data) != "1" {
		t.Errorf("%q, %v", data, err)
	}
}
