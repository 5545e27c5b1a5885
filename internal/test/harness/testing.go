// Package harness runs clusters for tests: a [Cluster] in the test's own process, or
// [Processes], whose nodes can be killed or put into a network namespace.
//
// Either one reports each block to package audit, and fails the test if the chains
// differ, if a correct node fails, or if it blames another. It stops with the test.
package harness

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/sync/errgroup"

	"github.com/dbft/dbft/internal/service/clusterfile"
)

const (
	// Patience turns a hang into a failure. No test depends on how long it is.
	Patience     = 2 * time.Minute
	pollInterval = 10 * time.Millisecond
)

var seedFlag = flag.Uint64("seed", 0, "the seed of adversaries and of kills; 0 picks one")

// Main runs the tests, and fails if they leave a goroutine behind. In a child of
// [Processes], it runs a node instead.
func Main(m *testing.M) {
	// Clusters mostly wait for timers and disks, so the default, one test a core, is too few.
	run(m, 12)
}

// MainOfBusyTests is Main for tests that each keep several processes busy. More of them at once
// would end no sooner, and each would come close to its [Patience].
func MainOfBusyTests(m *testing.M) { run(m, max(runtime.NumCPU(), 4)) }

func run(m *testing.M, atOnce int) {
	if spec := os.Getenv(specVariable); spec != "" {
		childMain(spec)
		return
	}
	_ = flag.Set("test.parallel", strconv.Itoa(atOnce))
	goleak.VerifyTestMain(m)
}

// Seed returns a random seed, or the one given by -seed, and prints it if the test fails.
func Seed(t testing.TB) uint64 {
	seed := cmp.Or(*seedFlag, rand.Uint64())
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("-seed %d", seed)
		}
	})
	return seed
}

// Scaled picks a test's size, by -short.
func Scaled(normal, short int) int {
	if testing.Short() {
		return short
	}
	return normal
}

// Must fails the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Patient returns a context for one step of a test, which ends only if that hangs.
func Patient(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), Patience)
	t.Cleanup(cancel)
	return ctx
}

// Eventually polls until a condition holds.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !holds(); time.Sleep(pollInterval) {
		if time.Now().After(deadline) {
			t.Fatalf("still not so after %v: %s", Patience, what)
		}
	}
}

// AtOnce makes a call for each item concurrently, and returns the results. None may fail.
func AtOnce[Item, Result any](t testing.TB, items []Item, call func(i int, item Item) (Result, error)) []Result {
	t.Helper()
	var calls errgroup.Group
	results := make([]Result, len(items))
	for i, item := range items {
		calls.Go(func() (err error) {
			results[i], err = call(i, item)
			return err
		})
	}
	Must(t, calls.Wait())
	return results
}

// Range lists the numbers from first up to but not including end.
func Range(first, end int) (numbers []int) {
	for i := first; i < end; i++ {
		numbers = append(numbers, i)
	}
	return numbers
}

// AtEachSize runs a test at n=4 and, without -short, at n=7.
func AtEachSize(t *testing.T, test func(t *testing.T, n int)) {
	for _, n := range []int{4, 7}[:Scaled(2, 1)] {
		t.Run(fmt.Sprint("n=", n), func(t *testing.T) { test(t, n) })
	}
}

// InParallelAtEachSize runs both sizes at once, and beside the test's siblings. Tests of
// a [Cluster] use it only below their top level, since a busy one starves the others.
func InParallelAtEachSize(t *testing.T, test func(t *testing.T, n int)) {
	t.Parallel()
	AtEachSize(t, func(t *testing.T, n int) {
		t.Parallel()
		test(t, n)
	})
}

// Ports below those that the system picks by itself stay free while a node is down.
var (
	firstPort  = 10_000 + rand.IntN(15_000)
	portsGiven atomic.Int32
)

// FreePorts returns the first of count free loopback ports in a row, never the same twice.
func FreePorts(t testing.TB, count int) (first int) {
	Eventually(t, "there are free ports", func() bool {
		first = firstPort + int(portsGiven.Add(int32(count))) - count
		return clusterfile.PortsAreFree(first, count)
	})
	return first
}

// BenchEachSize runs a benchmark, which reports its own figures, at n=4 and n=7.
func BenchEachSize(b *testing.B, bench func(b *testing.B, n int)) {
	for _, n := range []int{4, 7} {
		b.Run(fmt.Sprint("n=", n), func(b *testing.B) {
			bench(b, n)
			b.ReportMetric(0, "ns/op")
		})
	}
}
