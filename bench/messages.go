package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/wire"
)

// MessagesConfig describes one run of [Messages]. Its zero value runs every case.
type MessagesConfig struct {
	// N is the number of nodes, from the layer "mesh" up: 4 by default, and at least 2.
	N int
	// Network is "quic", the default, or "memory".
	Network string
	// Duration is about how long each case's throughput is measured: 500 ms by default.
	Duration time.Duration
	// Layers, unless empty, chooses among [MessageLayers].
	Layers []string
}

// MessagesResult is what one case measured.
type MessagesResult struct {
	Layer string `json:"layer"`
	Case  string `json:"case"`
	// An operation is a message or, in the layers "bv", "rb" and "binary", a
	// broadcast or a decision that is complete at all nodes.
	OpsPerS     float64 `json:"ops_per_s"`
	AllocsPerOp float64 `json:"allocs_per_op"`
	// These are summed over all links, and are zero in a layer that has no such thing.
	MessagesPerS float64 `json:"messages_per_s"`
	FramesPerS   float64 `json:"frames_per_s"`
	PacketsPerS  float64 `json:"packets_per_s"`
	MBPerS       float64 `json:"mb_per_s"`
	// LatencyMicros is the median time of what Case names, with nothing else in flight.
	LatencyMicros float64 `json:"latency_us"`
}

// workload is one case, set up. A step is what the case's name says: one vote, a frame
// of 1,024, a payload on every link, a broadcast.
type workload interface {
	// run makes that many steps, overlapped as far as the layer allows, and returns
	// once all have arrived and been checked.
	run(ctx context.Context, steps int) error
	// traffic returns all that has been sent so far.
	traffic() (traffic, error)
	close() error
}

func (c MessagesConfig) cluster() testbed.Config {
	return testbed.Config{N: cmp.Or(c.N, 4), Network: c.Network}
}

// Check reports what is wrong with the config, by an error that is dbft.ErrConfig.
func (c MessagesConfig) Check() error {
	for _, layer := range c.Layers {
		if !slices.Contains(MessageLayers(), layer) {
			return testbed.ConfigErrorf("unknown layer %q: choose among %s", layer, strings.Join(MessageLayers(), ", "))
		}
	}
	switch {
	case c.N == 1:
		return testbed.ConfigErrorf("one node sends no messages: run 2 or more")
	case c.Duration < 0:
		return testbed.ConfigErrorf("the duration must not be negative")
	}
	return c.cluster().Check()
}

// Messages measures message throughput layer by layer, from the codec up to binary
// decisions. It yields each case as it ends, and stops after an error.
func Messages(ctx context.Context, cfg MessagesConfig) iter.Seq2[MessagesResult, error] {
	return func(yield func(MessagesResult, error) bool) {
		if err := cfg.Check(); err != nil {
			yield(MessagesResult{}, err)
			return
		}
		for _, c := range messageCases(cfg.cluster()) {
			if len(cfg.Layers) > 0 && !slices.Contains(cfg.Layers, c.layer) {
				continue
			}
			result, err := c.measure(ctx, cmp.Or(cfg.Duration, 500*time.Millisecond))
			if err != nil {
				err = fmt.Errorf("%s, %s: %w", c.layer, c.name, err)
			}
			if !yield(result, err) || err != nil {
				return
			}
		}
	}
}

func (c messageCase) measure(ctx context.Context, d time.Duration) (_ MessagesResult, err error) {
	w, err := c.open(ctx)
	if err != nil {
		return MessagesResult{}, err
	}
	defer func() { err = errors.Join(err, w.close()) }()

	// As in a Go benchmark, runs grow until one is long enough. The others warm up.
	steps := 1
	s, err := takeSample(ctx, w, steps)
	for err == nil && s.elapsed < d {
		steps = int(float64(steps)*min(1.2*float64(d)/float64(max(s.elapsed, 1)), 20)) + 1
		s, err = takeSample(ctx, w, steps)
	}
	if err != nil {
		return MessagesResult{}, err
	}
	latency := s.elapsed / time.Duration(steps)
	// A frame's steps are plain calls, one after another. Their latency follows from
	// their rate, and some are too short for the clock.
	if _, sequential := w.(*frameWorkload); !sequential {
		if latency, err = medianStep(ctx, w, d/4); err != nil {
			return MessagesResult{}, err
		}
	}
	ops, seconds := float64(steps*c.ops), s.elapsed.Seconds()
	return MessagesResult{
		Layer: c.layer, Case: c.name, OpsPerS: ops / seconds, AllocsPerOp: float64(s.allocs) / ops,
		MessagesPerS: s.messages / seconds, FramesPerS: s.frames / seconds, PacketsPerS: s.packets / seconds,
		MBPerS: s.bytes / seconds / 1e6, LatencyMicros: float64(latency) / float64(time.Microsecond),
	}, nil
}

// sample is what one run took.
type sample struct {
	traffic
	elapsed time.Duration
	allocs  uint64
}

func takeSample(ctx context.Context, w workload, steps int) (sample, error) {
	var before, after runtime.MemStats
	earlier, err := w.traffic()
	if err != nil {
		return sample{}, err
	}
	runtime.ReadMemStats(&before)
	start := time.Now()
	if err := w.run(ctx, steps); err != nil {
		return sample{}, err
	}
	elapsed := time.Since(start)
	runtime.ReadMemStats(&after)
	sent, err := w.traffic()
	return sample{sent.since(earlier), elapsed, after.Mallocs - before.Mallocs}, err
}

func medianStep(ctx context.Context, w workload, d time.Duration) (time.Duration, error) {
	var times testbed.Histogram
	for end := time.Now().Add(d); ; {
		start := time.Now()
		if err := w.run(ctx, 1); err != nil {
			return 0, err
		}
		times.Add(time.Since(start), 1)
		if time.Now().After(end) {
			return times.Quantile(0.5), nil
		}
	}
}

// traffic is what was sent. Messages travel in frames, and the frames' bytes in packets.
type traffic struct{ messages, frames, packets, bytes float64 }

func (t *traffic) addLink(link wire.Stats) {
	t.messages += float64(link.MessagesSent)
	t.frames += float64(link.FramesSent)
	t.packets += float64(link.PacketsSent)
	t.bytes += float64(link.BytesSent)
}

func (t *traffic) addNode(status dbft.Status) {
	for _, member := range status.Members {
		t.addLink(member.Link)
	}
}

func (t traffic) since(earlier traffic) traffic {
	return traffic{t.messages - earlier.messages, t.frames - earlier.frames, t.packets - earlier.packets, t.bytes - earlier.bytes}
}
