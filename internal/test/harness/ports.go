package harness

import (
	"math/rand/v2"
	"sync/atomic"
	"testing"

	"github.com/dbft/dbft/internal/service/clusterfile"
)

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
