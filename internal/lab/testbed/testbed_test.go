package testbed

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/dbft/dbft"
)

func TestBlockIsConfirmedByTPlusOneCorrectNodesAndSettledByAll(t *testing.T) {
	var events []string
	node := 0
	note := func(what string) func(*dbft.Block) error {
		return func(*dbft.Block) error {
			events = append(events, fmt.Sprint(what, " at node ", node))
			return nil
		}
	}
	f := newFollower(Config{N: 7, Faulty: 1}, Hooks{Confirmed: note("confirmed"), Settled: note("settled")})
	for node = 1; node < 7; node++ {
		for range 2 { // as after a restart
			f.resume(node, 0)
			if err := (app{f, node, nil}).Apply(&dbft.Block{Height: 1, Hash: dbft.Hash{1}}); err != nil {
				t.Fatal(err)
			}
		}
	}
	if !slices.Equal(events, []string{"confirmed at node 3", "settled at node 6"}) || len(f.commits) > 0 {
		t.Errorf("events %q, and %d heights still open", events, len(f.commits))
	}
}

func TestFailingHookStopsTheCluster(t *testing.T) {
	refusal := errors.New("refused")
	c, err := Start(t.Context(), Config{N: 4, Network: Memory}, Hooks{Settled: func(*dbft.Block) error { return refusal }})
	if err != nil {
		t.Fatal(err)
	}
	if _, err := c.Nodes[0].Enqueue(t.Context(), dbft.Tx{Data: []byte("tx")}); err != nil {
		t.Error(err)
	}
	<-c.Context().Done()
	if cause, closed := c.Explain(c.Context().Err()), c.Close(); !errors.Is(cause, refusal) || !errors.Is(closed, refusal) {
		t.Errorf("the cause is %v, and Close gave %v", cause, closed)
	}
}

func TestFarAddsToTheLastNodesLinksAlone(t *testing.T) {
	m, err := Config{N: 3, Delay: 1, Far: 10}.matrix()
	if err != nil {
		t.Fatal(err)
	}
	for from, row := range [][]time.Duration{{0, 1, 11}, {1, 0, 11}, {11, 11, 0}} {
		for to, want := range row {
			if got := m.Delay(from, to); got != want {
				t.Errorf("from %d to %d: %v, want %v", from, to, got, want)
			}
		}
	}
}

func TestQuantileIsAtMostOnePercentHigh(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		values := rapid.SliceOfN(rapid.Int64Min(0), 1, 200).Draw(t, "values")
		q := rapid.Float64Range(0, 1).Draw(t, "q")
		var h Histogram
		for _, v := range values {
			h.Add(time.Duration(v), 1)
		}
		slices.Sort(values)
		exact := values[max(int(math.Ceil(q*float64(len(values))))-1, 0)]
		if got := int64(h.Quantile(q)); got < exact || got-exact > exact/100 {
			t.Fatalf("got %d, and the exact quantile is %d", got, exact)
		}
	})
}

func TestCountsWeigh(t *testing.T) {
	var h Histogram
	if got := h.Quantile(0.5); got != 0 {
		t.Errorf("empty: %v", got)
	}
	h.Add(-time.Second, 99)
	h.Add(1500*time.Microsecond, 1)
	if p99, most := h.Milliseconds(0.99), h.Milliseconds(1); p99 != 0 || most != 1.5 {
		t.Errorf("p99 %v, maximum %v", p99, most)
	}
}
