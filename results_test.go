package dbft_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/test/harness"
)

func keyedTx(data string) dbft.Tx { return dbft.Tx{Key: "key", Data: []byte(data)} }

func wantResult(t *testing.T, node *dbft.Node, tx dbft.Tx, want string) dbft.Receipt {
	t.Helper()
	receipt, data, err := node.Execute(patient(t), tx)
	if err != nil || string(data) != want {
		t.Errorf("%.20q has the result %q, %v; want %q", tx.Data, data, err, want)
	}
	clear(data) // it is the caller's
	return receipt
}

func wantNoResult(t *testing.T, node *dbft.Node, tx dbft.Tx, first dbft.Receipt) {
	t.Helper()
	receipt, data, err := node.Execute(patient(t), tx)
	if wantError(t, err, dbft.ErrNoResult, "no longer kept"); receipt != first || data != nil {
		t.Errorf("the retry has %q at %+v; the first was at %+v", data, receipt, first)
	}
}

func freshTally(cfg *dbft.Config) { cfg.App = new(harness.Tally) }

func TestRetryAtAnyNodeGetsTheFirstResultOrRefusal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := harness.StartInMemory(t, 4, harness.Tallies)
		first := wantResult(t, c.Nodes[0], keyedTx("a"), "1")
		refusedAt := c.CommitAll(1, keyedTx("unwelcome"))[0] // Wait does not mind a refusal
		for i, node := range c.Nodes {
			wantResult(t, node, dbft.Tx{Data: []byte("a")}, fmt.Sprint(3+i))
			if again := wantResult(t, node, keyedTx("a"), "1"); again != first {
				t.Errorf("node %d gives the receipt %+v, and not %+v", i, again, first)
			}
			receipt, _, err := node.Execute(patient(t), keyedTx("unwelcome"))
			wantError(t, err, dbft.ErrAppRefused, "number 2 is not welcome")
			if !errors.Is(err, harness.ErrUnwelcome) || errors.Unwrap(err).Error() != "number 2 is not welcome" || receipt != refusedAt {
				t.Errorf("node %d: %v at %+v", i, err, receipt)
			}
		}
	})
}

func TestResultsOfOneCallSpanBlocksAndRepeats(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := harness.StartInMemory(t, 4, harness.Tallies)
		txs, want := []dbft.Tx{keyedTx("a"), keyedTx("a")}, []string{"1", "1"}
		for i := range 20 {
			txs, want = append(txs, dbft.Tx{Data: make([]byte, 400<<10)}), append(want, fmt.Sprint(2+i))
		}
		txs, want = append(txs, keyedTx("a")), append(want, "1")
		pending, err := c.Nodes[0].Enqueue(t.Context(), txs...)
		must(t, err)
		results, err := pending.Results(patient(t))
		must(t, err)
		for i := range want {
			if r := results[i]; string(r.Data) != want[i] || r.Err != nil {
				t.Errorf("result %d is %q, %v; want %q", i, r.Data, r.Err, want[i])
			}
		}
		if receipts, _ := pending.Wait(t.Context()); receipts[0].Height == receipts[21].Height {
			t.Error("the transactions should not fit one block")
		}
	})
}

func TestSubmittersAtOnceGetEachTheirOwnResult(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := harness.StartInMemory(t, 4, harness.Tallies, func(_ int, cfg *dbft.Config) { cfg.KeyHorizon = 1 })
		results := harness.AtOnce(t, harness.Range(0, 400), func(i, _ int) (string, error) {
			time.Sleep(time.Duration(i%7) * time.Millisecond)
			_, data, err := c.Nodes[i%4].Execute(patient(t), dbft.Tx{Key: strings.Repeat("k", i%3), Data: fmt.Append(nil, i)})
			return string(data), err
		})
		numbers := make(map[string]string)
		for i, tx := range c.Log(0, len(results)).Txs() {
			numbers[tx] = fmt.Sprint(i + 1)
		}
		for i, got := range results {
			if want := numbers[fmt.Sprint(i)]; got != want {
				t.Errorf("transaction %d has the result %s, want %s", i, got, want)
			}
		}
	})
}

func TestRestartedNodeHasTheResultsOfTheBlocksThatItAppliesAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := harness.StartInMemory(t, 4, harness.Tallies, harness.Durable(t))
		first := wantResult(t, c.Nodes[0], keyedTx("a"), "1")
		c.Restart(0)
		wantNoResult(t, c.Nodes[0], keyedTx("a"), first)
		c.Restart(0, func(cfg *dbft.Config) { cfg.Dir, cfg.Rejoin = t.TempDir(), true }) // its App is ahead
		wantNoResult(t, c.Nodes[0], keyedTx("a"), first)
		wantResult(t, c.Nodes[1], keyedTx("a"), "1")
		c.Restart(1, freshTally)
		wantResult(t, c.Nodes[1], keyedTx("b"), "2")
		wantResult(t, c.Nodes[1], keyedTx("a"), "1")
	})
}

// executorFunc gives each block the results of a function.
type executorFunc func() []dbft.Result

func (executorFunc) Applied() uint64          { return 0 }
func (executorFunc) Apply(*dbft.Block) error  { return nil }
func (f executorFunc) Results() []dbft.Result { return f() }

func TestResultsThatFailCostOnlyTheirBlocksResults(t *testing.T) {
	withEachCrash(t, func(t *testing.T, crash func()) {
		var log lines
		var next func() []dbft.Result
		cfg := loneConfig(t)
		cfg.App, cfg.Logger = executorFunc(func() []dbft.Result { return next() }), log.logger()
		node := mustStartNode(t, cfg)
		for logged, results := range map[string]func() []dbft.Result{
			"App.Results":    func() []dbft.Result { crash(); return nil },
			"gave 0 results": func() []dbft.Result { return nil },
			"gave 2 results": func() []dbft.Result { return make([]dbft.Result, 2) },
			"nil pointer":    func() []dbft.Result { return []dbft.Result{{Err: (*dbft.PrunedError)(nil)}} },
		} {
			next = results
			for range 2 {
				receipt, _, err := node.Execute(t.Context(), keyedTx(logged))
				if wantError(t, err, dbft.ErrNoResult, "App.Results has failed"); receipt.Height == 0 {
					t.Errorf("%s: no receipt", logged)
				}
			}
			if time.Sleep(time.Minute); len(log.with(logged)) == 0 {
				t.Errorf("the log lacks %q", logged)
			}
		}
		next = func() []dbft.Result { return []dbft.Result{{Data: []byte("well")}} }
		if wantResult(t, node, keyedTx("a"), "well"); node.Status().Panics != 4 {
			t.Errorf("%d panics", node.Status().Panics)
		}
	})
}

func TestExecuteWithoutAnExecutorIsAKeyedSubmit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		node := mustStartNode(t, loneConfig(t))
		if first, again := wantResult(t, node, keyedTx("a"), ""), wantResult(t, node, keyedTx("a"), ""); first != again {
			t.Errorf("the receipts are %+v and %+v", first, again)
		}
	})
}

func TestCommittedHasTheResults(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		root, pid, _ := supervised(t, dbft.Config{App: new(harness.Tally)})
		got := ask[dbft.Committed](t, root, pid, &dbft.Submit{Txs: []dbft.Tx{keyedTx("a"), keyedTx("unwelcome")}})
		if got.Err != nil || len(got.Results) != 2 || string(got.Results[0].Data) != "1" || !errors.Is(got.Results[1].Err, harness.ErrUnwelcome) {
			t.Errorf("the answer is %+v", got)
		}
	})
}

var errUnsigned = errors.New("it has no signature")

func TestCheckGivesItsReasonAndSurvivesAPanic(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log lines
		cfg := loneConfig(t)
		cfg.Logger, cfg.Valid = log.logger(), func(tx []byte) bool { return len(tx) > 0 }
		cfg.Check = func(tx []byte) error {
			if tx[1] != 's' {
				return errUnsigned
			}
			return nil
		}
		node := mustStartNode(t, cfg)
		for tx, text := range map[string]string{"": "transaction is not valid", "a": "Check has panicked", "ab": "not valid: it has no signature"} {
			_, err := node.Submit(t.Context(), []byte(tx))
			if wantError(t, err, dbft.ErrInvalid, text); errors.Is(err, errUnsigned) != (tx == "ab") {
				t.Errorf("%q: %v", tx, err)
			}
		}
		if _, err := node.Submit(t.Context(), []byte("as")); err != nil || node.Status().Panics != 1 || len(log.with("Check panicked")) != 1 {
			t.Errorf("%v, with the log %q", err, log.with(""))
		}
	})
}

func TestCheckJudgesThePeersBatchesToo(t *testing.T) {
	withEachCrash(t, func(t *testing.T, crash func()) {
		c := harness.StartInMemory(t, 4, func(i int, cfg *dbft.Config) {
			cfg.Check = func(tx []byte) error {
				if i > 0 && crashingOn("poison", crash)(tx) && string(tx) == "unsigned" {
					return errUnsigned
				}
				return nil
			}
		})
		c.Faulty = 1
		for _, tx := range []string{"unsigned", "poison"} {
			_, err := c.Nodes[0].Submit(patient(t), []byte(tx))
			wantError(t, err, dbft.ErrInvalid, "differs")
		}
		c.Commit(0, "good")
	})
}

func TestRepeatsInOneCallShareOneCopyOfTheirResult(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := harness.StartInMemory(t, 4, harness.Tallies)
		pending, err := c.Nodes[0].Enqueue(t.Context(), keyedTx("a"), keyedTx("a"))
		must(t, err)
		results, err := pending.Results(patient(t))
		must(t, err)
		if &results[0].Data[0] != &results[1].Data[0] {
			t.Error("a call of many repeats takes their number times the result's size")
		}
		clear(results[0].Data)
		wantResult(t, c.Nodes[0], keyedTx("a"), "1")
	})
}
