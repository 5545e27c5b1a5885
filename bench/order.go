package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"slices"
	"sync"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
)

// OrderCluster describes the cluster that [Order] runs: N nodes, their Network,
// how many are Faulty and their Behavior, a Delay or Latency matrix, how Far the last node is,
// each one's Bandwidth, a Dir to make them durable, and a function to Configure each.
type OrderCluster = testbed.Config

// OrderConfig describes one run of [Order]. Only Cluster.N is required.
type OrderConfig struct {
	// Cluster.Dir, unless empty, is where the run makes a folder for the nodes'
	// data, which it removes afterwards.
	Cluster OrderCluster
	// Retain, unless zero, is each node's Config.Retain. It needs a Cluster.Dir.
	Retain int64
	// Size is each transaction's, in bytes: 256 by default, and at least 8.
	Size int
	// Duration is measured after Warmup. They are 10 s and 1 s by default. At full
	// load each lasts a pipeline's worth of heights at least or, with a Bandwidth,
	// until each loaded node has committed as much as it has in flight.
	Duration, Warmup time.Duration
	// Inflight bounds the transactions that are submitted and not yet counted, in
	// the whole cluster. The default reaches the peak.
	Inflight int
	// Loaded, unless zero, gives the load to the first so many correct nodes only.
	Loaded int
	// Rate, unless zero, offers this many transactions a second, and counts latency
	// from when each was due. Otherwise each one that commits is replaced at once.
	Rate float64
	// Measuring, unless nil, is called when the warm-up is over, and the function
	// that it returns when the measurement is. The load runs on meanwhile.
	Measuring func() (ended func())
}

// OrderResult is what one run measured.
type OrderResult struct {
	// Inflight is the bound that was in force.
	Inflight int `json:"inflight"`
	// Offered is OrderConfig.Rate.
	Offered float64 `json:"offered_tx_per_s,omitempty"`

	// These cover the measured time. A transaction counts once t+1 correct nodes
	// have committed it. CPU and memory are the whole process's, load included.
	Seconds        float64 `json:"seconds"`
	Transactions   float64 `json:"transactions"`
	Heights        float64 `json:"heights"`
	TxPerS         float64 `json:"tx_per_s"`
	P50MS          float64 `json:"p50_ms"`
	P99MS          float64 `json:"p99_ms"`
	MaxMS          float64 `json:"max_ms"`
	MSPerHeight    float64 `json:"ms_per_height"`
	CPUMicrosPerTx float64 `json:"cpu_us_per_tx"`
	PeakMiBPerNode float64 `json:"peak_mib_per_node"`
	// PeakFolderMiB is the most that one node's folder took of the disk, at any time of the run.
	PeakFolderMiB float64 `json:"peak_folder_mib,omitempty"`

	// These cover the far node's transactions that were due in the measured time,
	// whenever they committed. It offers 100 a second, beside the others' load.
	FarP50MS float64 `json:"far_p50_ms,omitempty"`
	FarMaxMS float64 `json:"far_max_ms,omitempty"`

	// These are what all nodes sent, from the first height to the last, so that no
	// height is counted in part. Every message is a vote here, whatever its kind.
	VotesPerHeight   float64 `json:"votes_per_height"`
	FramesPerHeight  float64 `json:"frames_per_height"`
	PacketsPerHeight float64 `json:"packets_per_height"`
	BytesPerHeight   float64 `json:"bytes_per_height"`

	// UplinkShare is a loaded node's committed payload × (n−1) ÷ its uplink, in the measured
	// time and on average. It is zero without a Bandwidth.
	UplinkShare float64 `json:"uplink_share,omitempty"`
	// BytesSentPerByte is the bytes of the correct nodes' frames ÷ ((n−1) × committed payload),
	// from the first height to the last. It is zero for a lone node.
	BytesSentPerByte float64 `json:"bytes_sent_per_byte"`
}

const (
	mebibyte = 1 << 20
	// txOverhead is about what a transaction takes in a node besides its bytes.
	txOverhead = 16
	// maxInflightBytes keeps a mistyped flag from exhausting the machine.
	maxInflightBytes = 256 * mebibyte
	// farRate is light, so that the far node's latency is not that of its own queue.
	farRate = 100
	// patience is how long a run may go without progress, beyond what its uplinks need.
	patience = 5 * time.Minute
)

// Check reports what is wrong with the config, by an error that is dbft.ErrConfig.
func (c OrderConfig) Check() error {
	if err := c.Cluster.Check(); err != nil {
		return err
	}
	switch size := cmp.Or(c.Size, 256); {
	case size < stampSize || size > dbft.DefaultMaxTxSize:
		return testbed.ConfigErrorf("a transaction's size must be %d to %d bytes, not %d", stampSize, dbft.DefaultMaxTxSize, size)
	case c.Retain < 0 || c.Retain > 0 && c.Cluster.Dir == "":
		return testbed.ConfigErrorf("only durable nodes can be told what to retain, and it must not be negative")
	case c.Duration < 0 || c.Warmup < 0:
		return testbed.ConfigErrorf("the duration and the warm-up must not be negative")
	case c.Inflight < 0 || c.Inflight > maxInflightBytes/(size+txOverhead):
		return testbed.ConfigErrorf("1 to %d transactions of this size can be in flight, not %d", maxInflightBytes/(size+txOverhead), c.Inflight)
	case c.Loaded < 0 || c.Loaded > c.near():
		return testbed.ConfigErrorf("1 to %d nodes of this cluster can be loaded, not %d", c.near(), c.Loaded)
	case c.Rate != 0 && !(c.Rate >= 0.1 && c.Rate <= 1e9):
		return testbed.ConfigErrorf("the rate must be 0.1 to 1e9 transactions a second, not %v", c.Rate)
	}
	return nil
}

func (c OrderConfig) withDefaults() OrderConfig {
	c.Size = cmp.Or(c.Size, 256)
	c.Duration = cmp.Or(c.Duration, 10*time.Second)
	c.Warmup = cmp.Or(c.Warmup, time.Second)
	c.Loaded = cmp.Or(c.Loaded, c.near())
	peak := max(c.peakBytes()/(c.Size+txOverhead), c.Cluster.N)
	if c.Cluster.Bandwidth > 0 {
		// This keeps an uplink busy while earlier batches commit. More would only make the run longer.
		busy := 2*time.Second + 16*c.Cluster.MaxDelay()
		peak = min(peak, c.Loaded*max(int(c.uplinkTxPerS()*busy.Seconds()), 3))
	}
	c.Inflight = cmp.Or(c.Inflight, peak)
	return c
}

// near is the number of nodes that can take the load: the correct ones, but for a far one.
func (c OrderConfig) near() int {
	if c.Cluster.Far > 0 {
		return c.Cluster.Correct() - 1
	}
	return c.Cluster.Correct()
}

// uplinkTxPerS is how many transactions a second a node with a Bandwidth can send to all the others.
func (c OrderConfig) uplinkTxPerS() float64 {
	return c.Cluster.UplinkBytes() / float64((c.Cluster.N-1)*c.Size)
}

// fillsUplinks reports whether the load is as high as thin links allow.
func (c OrderConfig) fillsUplinks() bool { return c.Cluster.Bandwidth > 0 && c.Rate == 0 }

func (c OrderConfig) patience() time.Duration {
	if c.Cluster.Bandwidth == 0 {
		return patience
	}
	return patience + time.Duration(float64(c.Inflight)/c.uplinkTxPerS())*time.Second
}

// peakBytes is how much must be in flight to keep the processors busy. Delayed
// links need a whole pipeline of full blocks; more would only wait in the pools.
// Large clusters get less, because one process holds n copies of it.
func (c OrderConfig) peakBytes() int {
	if c.Cluster.Delay > 0 || c.Cluster.Latency != "" {
		return min(20*mebibyte, 320*mebibyte/c.Cluster.N)
	}
	return min(8*mebibyte, 128*mebibyte/c.Cluster.N)
}

// history is each node's Config.History: the default, unless n of them would fill
// the machine or it would not cover what is in flight.
func (c OrderConfig) history() int {
	return max(min(64*mebibyte, 512*mebibyte/c.Cluster.N), 3*c.Inflight*(c.Size+txOverhead))
}

// Order measures the log's throughput and latency on a new cluster in this process.
// It fails unless every transaction commits exactly once, in its node's order, and
// all correct nodes end up with the same chain.
func Order(ctx context.Context, cfg OrderConfig) (_ OrderResult, err error) {
	if err := cfg.Check(); err != nil {
		return OrderResult{}, err
	}
	cfg = cfg.withDefaults()
	if cfg.Cluster.Dir != "" {
		if cfg.Cluster.Dir, err = os.MkdirTemp(cfg.Cluster.Dir, "dbft-bench-"); err != nil {
			return OrderResult{}, testbed.ConfigErrorf("no folder for the nodes' data: %w", err)
		}
		defer func() { err = errors.Join(err, os.RemoveAll(cfg.Cluster.Dir)) }()
	}
	configure := cfg.Cluster.Configure
	cfg.Cluster.Configure = func(i int, node *dbft.Config) {
		node.History, node.Retain = cfg.history(), cfg.Retain
		if configure != nil {
			configure(i, node)
		}
	}
	debug.FreeOSMemory() // or an earlier run's garbage counts as this one's memory

	meter := newOrderMeter(cfg)
	cluster, err := testbed.Start(ctx, cfg.Cluster, testbed.Hooks{Confirmed: meter.confirm, Settled: meter.settle})
	if err != nil {
		return OrderResult{}, err
	}
	run := orderRun{cfg: cfg, cluster: cluster, meter: meter}
	result, err := run.measure()
	err = cluster.Explain(err)
	return result, cmp.Or(cluster.Close(), err)
}

// orderRun takes a started cluster through warm-up, measurement and draining.
type orderRun struct {
	cfg     OrderConfig
	cluster *testbed.Cluster
	meter   *orderMeter
	peak    uint64 // bytes of memory
	folder  int64  // bytes of the largest
}

func (r *orderRun) measure() (OrderResult, error) {
	before, correctBefore, firstHeight := r.traffic()
	if err := r.runLoad(); err != nil {
		return OrderResult{}, err
	}
	if err := r.await(r.cluster.Context(), r.meter.drain()); err != nil {
		return OrderResult{}, err
	}

	result := r.meter.result()
	result.PeakMiBPerNode = float64(r.peak) / mebibyte / float64(r.cfg.Cluster.N)
	result.PeakFolderMiB = float64(r.folder) / mebibyte
	after, correctAfter, lastHeight := r.traffic()
	sent, heights := after.since(before), float64(lastHeight-firstHeight)
	result.VotesPerHeight, result.FramesPerHeight = sent.messages/heights, sent.frames/heights
	result.PacketsPerHeight, result.BytesPerHeight = sent.packets/heights, sent.bytes/heights
	if peers := r.cfg.Cluster.N - 1; peers > 0 {
		result.BytesSentPerByte = correctAfter.since(correctBefore).bytes / (float64(peers) * r.meter.payload())
	}
	return result, nil
}

// runLoad runs one client for each correct node, until the measurement is over.
func (r *orderRun) runLoad() error {
	var clients sync.WaitGroup
	defer clients.Wait()
	ctx, stop := context.WithCancelCause(r.cluster.Context())
	defer stop(nil)
	r.meter.begin()
	for client, node := range r.cluster.Correct() {
		clients.Go(func() { stop(runClient(ctx, node, r.meter, newPayloads(client, r.cfg.Size))) })
	}
	if err := r.await(ctx, r.meter.warm); err != nil {
		return err
	}
	if r.cfg.Measuring != nil {
		ended := r.cfg.Measuring()
		defer ended()
	}
	return r.await(ctx, r.meter.measured)
}

// await samples the memory and the folders until an event comes, or the run fails or stalls.
func (r *orderRun) await(ctx context.Context, event <-chan struct{}) error {
	ticker := time.NewTicker(50 * time.Millisecond)
	defer ticker.Stop()
	for {
		if r.peak = max(r.peak, processMemory()); r.cfg.Retain > 0 { // otherwise the folders only grow
			r.folder = max(r.folder, r.cluster.LargestFolder())
		}
		select {
		case <-event:
			r.folder = max(r.folder, r.cluster.LargestFolder())
			return nil
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-ticker.C:
			if patience := r.cfg.patience(); r.meter.idle() > patience {
				return fmt.Errorf("no block for %v: %s", patience, r.cluster.Correct()[0].Status().Waiting)
			}
		}
	}
}

// traffic returns what all nodes have sent, what the correct ones have, and their greatest height.
func (r *orderRun) traffic() (all, correct traffic, height uint64) {
	for i, node := range r.cluster.Nodes {
		status := node.Status()
		all.addNode(status)
		if i >= r.cfg.Cluster.Faulty {
			correct.addNode(status)
			height = max(height, status.Height)
		}
	}
	return all, correct, height
}

// processMemory returns the bytes that the Go runtime holds of the system's: the
// heap with its garbage, the stacks, and its own structures.
func processMemory() uint64 {
	samples := []metrics.Sample{{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"}}
	metrics.Read(samples)
	return samples[0].Value.Uint64() - samples[1].Value.Uint64()
}

// MedianOrder returns the median of each figure, over one or more runs of one config.
func MedianOrder(runs []OrderResult) OrderResult {
	median := runs[0]
	for i, figure := range median.figures() {
		values := make([]float64, len(runs))
		for k := range runs {
			values[k] = *runs[k].figures()[i]
		}
		slices.Sort(values)
		*figure = (values[(len(values)-1)/2] + values[len(values)/2]) / 2
	}
	return median
}

func (r *OrderResult) figures() []*float64 {
	return []*float64{
		&r.Offered, &r.Seconds, &r.Transactions, &r.Heights, &r.TxPerS, &r.P50MS, &r.P99MS, &r.MaxMS,
		&r.MSPerHeight, &r.CPUMicrosPerTx, &r.PeakMiBPerNode, &r.PeakFolderMiB, &r.FarP50MS, &r.FarMaxMS,
		&r.VotesPerHeight, &r.FramesPerHeight, &r.PacketsPerHeight, &r.BytesPerHeight, &r.UplinkShare, &r.BytesSentPerByte,
	}
}
