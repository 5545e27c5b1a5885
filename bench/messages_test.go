package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/test/harness"
)

func TestMessagesMeasuresEveryLayer(t *testing.T) {
	t.Parallel()
	var layers []string
	for r, err := range Messages(t.Context(), MessagesConfig{Duration: time.Millisecond}) {
		harness.Must(t, err)
		layers = append(layers, r.Layer)
		perOp := r.MessagesPerS / r.OpsPerS
		onLinks := !slices.Contains([]string{"codec", "mac", "mailbox"}, r.Layer)
		ok := r.OpsPerS > 0 && r.LatencyMicros > 0 && r.FramesPerS <= r.MessagesPerS && (r.PacketsPerS > 0) == onLinks
		if slices.Contains([]string{"bv", "rb", "binary"}, r.Layer) {
			ok = ok && perOp > 1
		} else {
			ok = ok && math.Abs(perOp-1) < 1e-9
		}
		if r.Case == "1 MiB" {
			ok = ok && r.MBPerS > r.OpsPerS
		}
		if !ok {
			t.Errorf("implausible: %+v", r)
		}
	}
	if !slices.Equal(slices.Compact(layers), MessageLayers()) {
		t.Errorf("measured %v", layers)
	}
}

func TestEveryMessageCaseStopsWhenCancelled(t *testing.T) {
	t.Parallel()
	for _, c := range messageCases(testbed.Config{N: 2, Network: testbed.Memory}) {
		r, err := c.open(t.Context())
		harness.Must(t, err)
		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		if err, closed := r.run(ctx, math.MaxInt32), r.close(); !errors.Is(err, context.DeadlineExceeded) || closed != nil {
			t.Errorf("%s, %s: ended with %v, and closed with %v", c.layer, c.name, err, closed)
		}
		cancel()
	}
}

func TestMeshFailsIfALinkBreaks(t *testing.T) {
	r, err := openMesh(t.Context(), testbed.Config{N: 2, Network: testbed.Memory}, 1, singleVotes(1))
	harness.Must(t, err)
	defer r.close()
	if err := errors.Join(r.(*meshWorkload).endpoints[1].Close(), r.run(t.Context(), 1)); err == nil || !strings.Contains(err.Error(), "broke") {
		t.Errorf("got %v", err)
	}
}

func TestInstancesCatchWrongOutcomes(t *testing.T) {
	r := &instancesWorkload{exchange: reliableBroadcast(4, []byte("v")), window: make([]tally, 2), nodes: make([]*actor.PID, 4)}
	if o, _ := r.outcomeOf(&dbft.Delivered{Value: []byte("w")}); r.record(o) == nil {
		t.Error("a wrong value passed")
	}
	if err := errors.Join(r.record(outcome{bit: true}), r.record(outcome{bit: false})); !errors.Is(err, testbed.ErrDisagreement) {
		t.Errorf("two decisions gave %v", err)
	}
}

func TestLinkLimit(t *testing.T) {
	if speed, err := streamCandidates[0].measure(t.Context(), time.Millisecond); speed <= 0 || err != nil {
		t.Errorf("%v bytes a second, %v", speed, err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if _, err := LinkLimit(ctx, time.Hour); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}

// BenchmarkMessages runs the cases of Messages at n=4. Its op is one of what the case
// names, such as a whole frame or a step on all links; ops/s is as in MessagesResult.
func BenchmarkMessages(b *testing.B) {
	for _, c := range messageCases(MessagesConfig{}.cluster()) {
		b.Run("layer="+c.layer+"/case="+c.name, func(b *testing.B) {
			r, err := c.open(b.Context())
			harness.Must(b, err)
			defer r.close()
			b.ReportAllocs()
			b.ResetTimer()
			s, err := takeSample(b.Context(), r, b.N)
			b.StopTimer()
			harness.Must(b, err)
			for unit, count := range map[string]float64{
				"ops/s": float64(b.N * c.ops), "frames/s": s.frames, "packets/s": s.packets, "MB/s": s.bytes / 1e6,
			} {
				if count > 0 {
					b.ReportMetric(count/s.elapsed.Seconds(), unit)
				}
			}
		})
	}
}

// BenchmarkLinkLimit shows each of the settings that LinkLimit tries.
func BenchmarkLinkLimit(b *testing.B) {
	for _, s := range streamCandidates {
		b.Run(fmt.Sprintf("window=%dKiB/write=%dKiB", s.window>>10, s.write>>10), func(b *testing.B) {
			err := s.withStream(b.Context(), func(stream io.Reader) error {
				buf := make([]byte, readSize)
				b.SetBytes(readSize)
				for b.Loop() {
					if _, err := io.ReadFull(stream, buf); err != nil {
						return err
					}
				}
				return nil
			})
			harness.Must(b, err)
		})
	}
}
