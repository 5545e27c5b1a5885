package testbed

import (
	"testing"
	"time"
)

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
