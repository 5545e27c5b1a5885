package testbed

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/lab/latency"
)

// The networks.
const (
	QUIC   = "quic"
	Memory = "memory"
)

// Crash is the behaviour of a node that stops for good, once it has been linked to the others.
const Crash = "crash"

// Behaviors lists what faulty nodes can do.
func Behaviors() (names []string) {
	for _, b := range faulty.Behaviors() {
		names = append(names, string(b))
	}
	return append(names, Crash)
}

// Config describes a cluster. Only N is required.
type Config struct {
	// N is the number of nodes.
	N int
	// Network is "quic", the default, or "memory".
	Network string
	// Nodes 0 to Faulty−1 misbehave in the way that Behavior names.
	Faulty   int
	Behavior string
	// Delay is added one way on every link. Latency, in its place, names a
	// built-in matrix of delays or a CSV file.
	Delay   time.Duration
	Latency string
	// Far is added one way on the last node's links, on top of that.
	Far time.Duration
	// Bandwidth, unless zero, is each node's uplink in Mbit/s, which its links share.
	Bandwidth float64
	// Dir, unless empty, holds the nodes' keys and data. If an earlier cluster left
	// them there, this one continues its chain.
	Dir string
	// Configure, unless nil, has the last word on each node's Config, but for its App.
	Configure func(node int, cfg *dbft.Config)
}

// T is the number of faulty nodes that the cluster tolerates.
func (c Config) T() int { return instance.Group{N: c.N}.T() }

// Correct is the number of correct nodes.
func (c Config) Correct() int { return c.N - c.Faulty }

// UplinkBytes is Bandwidth in bytes a second.
func (c Config) UplinkBytes() float64 { return c.Bandwidth * 1e6 / 8 }

// Check reports what is wrong with the config, by an error that is dbft.ErrConfig.
func (c Config) Check() error {
	switch {
	case c.N < 1 || c.N > dbft.MaxMembers:
		return ConfigErrorf("a cluster has 1 to %d nodes, not %d", dbft.MaxMembers, c.N)
	case c.Faulty < 0:
		return ConfigErrorf("the number of faulty nodes must be 0 or more, not %d", c.Faulty)
	case c.Faulty > c.T():
		return ConfigErrorf("too many faulty nodes: n=%d tolerates at most t=%d; %d faulty take n=%d or more", c.N, c.T(), c.Faulty, 3*c.Faulty+1)
	case c.Network != "" && c.Network != QUIC && c.Network != Memory:
		return ConfigErrorf("unknown network %q: choose %s or %s", c.Network, QUIC, Memory)
	case c.Delay < 0 || c.Delay > latency.MaxDelay:
		return ConfigErrorf("the delay must be 0 to %v, not %v", latency.MaxDelay, c.Delay)
	case c.Delay > 0 && c.Latency != "":
		return ConfigErrorf("give either a delay or a latency matrix, not both")
	case c.Far < 0 || c.Far > latency.MaxDelay:
		return ConfigErrorf("the far node's delay must be 0 to %v, not %v", latency.MaxDelay, c.Far)
	case c.Far > 0 && c.N == 1:
		return ConfigErrorf("a lone node has nobody to be far from: run 2 or more")
	case c.Bandwidth != 0 && !(c.Bandwidth >= 0.1 && c.Bandwidth <= 100_000):
		return ConfigErrorf("the bandwidth must be 0.1 to 100000 Mbit/s, not %v", c.Bandwidth)
	case c.Bandwidth > 0 && c.N == 1:
		return ConfigErrorf("a lone node sends nothing, so it has no bandwidth to limit: run 2 or more")
	case (c.Faulty > 0 || c.Behavior != "") && !slices.Contains(Behaviors(), c.Behavior):
		return ConfigErrorf("unknown behavior %q: choose one of %s", c.Behavior, strings.Join(Behaviors(), ", "))
	}
	return nil
}

// MaxDelay is the longest one-way delay, or zero if the matrix cannot be read.
func (c Config) MaxDelay() time.Duration {
	m, _ := c.matrix()
	return m.Max()
}

// matrix returns the delays, with a site for each node.
func (c Config) matrix() (latency.Matrix, error) {
	sites := latency.Uniform(c.Delay)
	if c.Latency != "" {
		var err error
		if sites, err = latency.Load(c.Latency); err != nil {
			return sites, ConfigErrorf("latency matrix: %w", err)
		}
	}
	m := latency.Matrix{OneWay: make([][]time.Duration, c.N)}
	for from := range c.N {
		for to := range c.N {
			delay := sites.Delay(from, to)
			if from != to && max(from, to) == c.N-1 {
				delay += c.Far
			}
			m.OneWay[from] = append(m.OneWay[from], delay)
		}
	}
	return m, nil
}

// NetworkName is Network with its default filled in.
func (c Config) NetworkName() string { return cmp.Or(c.Network, QUIC) }

// ConfigErrorf is fmt.Errorf for errors that are dbft.ErrConfig.
func ConfigErrorf(format string, args ...any) error { return configError{fmt.Errorf(format, args...)} }

type configError struct{ error }

func (e configError) Unwrap() []error { return []error{e.error, dbft.ErrConfig} }
