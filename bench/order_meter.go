package bench

import (
	"encoding/binary"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
)

// orderMeter tracks what each client may submit, and what became of it.
type orderMeter struct {
	cfg OrderConfig
	// warm and measured are closed at the blocks that open and close the measurement.
	warm, measured chan struct{}

	mu      sync.Mutex
	clients []orderClient
	near    int // one more client is the far node's; the first cfg.Loaded make the load
	start   time.Time
	lastAt  time.Time // of the last confirmed block

	heights, txs            int // confirmed
	first, last             *orderMark
	latencies, farLatencies testbed.Histogram

	// lag is the size of the blocks that are confirmed and that some correct node
	// lacks. Clients pause at maxLag, lest that node fall out of the others' history.
	lag, maxLag int
	drained     chan struct{} // while it is not nil, it is to be closed once all has settled
}

type orderClient struct {
	// rate, unless zero, is in transactions a second, and phase is when the first
	// is due, as a share of the time between two.
	rate, phase     float64
	credit          int
	sent, confirmed uint64
	confirmedAt     time.Time
	// batches say when the transactions in flight were submitted, in a closed loop.
	batches []sentBatch
	wake    chan struct{}
}

type sentBatch struct {
	count int
	at    time.Time
}

// orderMark is the state at one end of the measurement.
type orderMark struct {
	at           time.Time
	heights, txs int
	cpu          time.Duration
	clients      []clientMark
}

type clientMark struct {
	at        time.Time
	confirmed uint64
}

func newOrderMeter(cfg OrderConfig) *orderMeter {
	m := &orderMeter{
		cfg: cfg, warm: make(chan struct{}), measured: make(chan struct{}),
		clients: make([]orderClient, cfg.Cluster.Correct()), near: cfg.near(), maxLag: cfg.history() / 3,
	}
	for i := range m.clients {
		c := &m.clients[i]
		c.wake = make(chan struct{}, 1)
		if i == m.near {
			c.rate, c.credit = farRate, 8*mebibyte/(cfg.Size+txOverhead)
		} else if i < cfg.Loaded {
			c.rate, c.phase = cfg.Rate/float64(cfg.Loaded), float64(i)/float64(cfg.Loaded)
			c.credit = (cfg.Inflight + cfg.Loaded - 1 - i) / cfg.Loaded
		}
	}
	return m
}

func (m *orderMeter) begin() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.start, m.lastAt = time.Now(), time.Now()
}

// due is when a client's transaction number seq should be submitted, at a fixed rate.
func (m *orderMeter) due(client int, seq uint64) time.Time {
	c := &m.clients[client]
	return m.start.Add(time.Duration((float64(seq) + c.phase) / c.rate * float64(time.Second)))
}

// take reserves up to most transactions that a client is to submit now. If there are
// none, the client should pause that long, or if that is zero until it is woken.
func (m *orderMeter) take(client, most int) (count int, pause time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	c, now := &m.clients[client], time.Now()
	if c.credit == 0 || m.lag > m.maxLag {
		return 0, 0
	}
	count = min(most, c.credit)
	if c.rate == 0 {
		c.batches = append(c.batches, sentBatch{count, now})
	} else if pause = m.due(client, c.sent).Sub(now); pause > 0 {
		return 0, pause
	} else {
		overdue := -pause.Seconds() * c.rate
		count = int(min(float64(count), 1+overdue))
	}
	c.credit -= count
	c.sent += uint64(count)
	return count, 0
}

// giveBack cancels a client's last reservation, as the client stops.
func (m *orderMeter) giveBack(client, count int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.clients[client].sent -= uint64(count)
}

// confirm counts a block that t+1 correct nodes have committed.
func (m *orderMeter) confirm(b *dbft.Block) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.lastAt = time.Now()
	m.heights++
	m.lag += m.weigh(b)
	txs := b.Txs
	for _, batch := range b.Batches {
		if client := batch.Proposer - m.cfg.Cluster.Faulty; client >= 0 && batch.Txs > 0 {
			if err := m.confirmBatch(client, txs[:batch.Txs]); err != nil {
				return fmt.Errorf("block %d, node %d's batch: %w", b.Height, batch.Proposer, err)
			}
		}
		txs = txs[batch.Txs:]
	}
	m.advance()
	return nil
}

func (m *orderMeter) confirmBatch(client int, txs [][]byte) error {
	c := &m.clients[client]
	for i, tx := range txs {
		seq := c.confirmed + uint64(i)
		if seq >= c.sent || len(tx) != m.cfg.Size || binary.LittleEndian.Uint64(tx) != stamp(client, seq) {
			return fmt.Errorf("transaction %d is not the one that was submitted in that place", seq)
		}
	}
	m.timeBatch(client, len(txs))
	c.confirmed, c.confirmedAt = c.confirmed+uint64(len(txs)), m.lastAt
	m.txs += len(txs)

	// With fewer transactions in flight than clients, these take turns.
	if m.cfg.Inflight < m.cfg.Loaded && client < m.near {
		c = &m.clients[(client+m.cfg.Inflight)%m.cfg.Loaded]
	}
	c.credit += len(txs)
	c.signal()
	return nil
}

// timeBatch records the latencies of a client's next count transactions.
func (m *orderMeter) timeBatch(client, count int) {
	c, measuring := &m.clients[client], m.first != nil && m.last == nil
	if c.rate > 0 {
		for i := range uint64(count) {
			switch due := m.due(client, c.confirmed+i); {
			case client < m.near && measuring:
				m.latencies.Add(m.lastAt.Sub(due), 1)
			case client == m.near && m.isMeasured(due):
				// One that starves until the load stops must count too.
				m.farLatencies.Add(m.lastAt.Sub(due), 1)
			}
		}
		return
	}
	for count > 0 {
		batch := &c.batches[0]
		part := min(count, batch.count)
		if measuring {
			m.latencies.Add(m.lastAt.Sub(batch.at), part)
		}
		count -= part
		if batch.count -= part; batch.count == 0 {
			c.batches = c.batches[1:]
		}
	}
}

func (m *orderMeter) isMeasured(at time.Time) bool {
	return m.first != nil && !at.Before(m.first.at) && (m.last == nil || !at.After(m.last.at))
}

// advance opens or closes the measurement. It does so at blocks, and at full load
// a pipeline apart, since a slow cluster commits a whole pipeline in one burst.
func (m *orderMeter) advance() {
	minHeights := dbft.DefaultPipeline
	if m.cfg.Rate > 0 || m.cfg.fillsUplinks() {
		minHeights = 1
	}
	isOver := func(since orderMark, d time.Duration) bool {
		return m.lastAt.Sub(since.at) >= d && m.heights-since.heights >= minHeights && m.txs > since.txs &&
			(!m.cfg.fillsUplinks() || m.hasTurnedOver(since))
	}
	switch {
	case m.first == nil && isOver(orderMark{at: m.start}, m.cfg.Warmup):
		m.first = m.mark()
		close(m.warm)
	case m.first != nil && m.last == nil && isOver(*m.first, m.cfg.Duration):
		m.last = m.mark()
		close(m.measured)
	}
}

// hasTurnedOver reports whether each loaded client has committed as much as it has in flight.
func (m *orderMeter) hasTurnedOver(since orderMark) bool {
	for i, c := range m.clients[:m.cfg.Loaded] {
		if since.clients != nil {
			c.confirmed -= since.clients[i].confirmed
		}
		if c.confirmed < uint64(max(m.cfg.Inflight/m.cfg.Loaded, 1)) {
			return false
		}
	}
	return true
}

// mark notes the state at a block. On a full uplink a batch takes long, and the block finds
// most clients in the middle of one. So each is marked as of its own last batch.
func (m *orderMeter) mark() *orderMark {
	mark := &orderMark{at: m.lastAt, heights: m.heights, txs: m.txs, cpu: processCPU()}
	for i, c := range m.clients {
		if !m.cfg.fillsUplinks() || i >= m.cfg.Loaded {
			c.confirmedAt = m.lastAt
		}
		mark.clients = append(mark.clients, clientMark{c.confirmedAt, c.confirmed})
	}
	return mark
}

// txPerS is the throughput of the first so many clients, each between its own marks.
func (m *orderMeter) txPerS(clients int) (sum float64) {
	for i, last := range m.last.clients[:clients] {
		first := m.first.clients[i]
		sum += float64(last.confirmed-first.confirmed) / last.at.Sub(first.at).Seconds()
	}
	return sum
}

// payload is the bytes of all transactions that are confirmed.
func (m *orderMeter) payload() float64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	return float64(m.txs) * float64(m.cfg.Size)
}

// settle notes a block that all correct nodes have committed.
func (m *orderMeter) settle(b *dbft.Block) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	paused := m.lag > m.maxLag
	m.lag -= m.weigh(b)
	for i := 0; paused && i < len(m.clients); i++ {
		m.clients[i].signal()
	}
	m.checkDrained()
	return nil
}

// weigh is about what a block takes of a node's history.
func (m *orderMeter) weigh(b *dbft.Block) int {
	const headerSize = 400 // of the block, and of each batch
	return len(b.Txs)*(m.cfg.Size+txOverhead) + (1+len(b.Batches))*headerSize
}

// drain returns a channel that is closed once all correct nodes have committed
// all that was submitted. The clients must have stopped.
func (m *orderMeter) drain() <-chan struct{} {
	m.mu.Lock()
	defer m.mu.Unlock()
	drained := make(chan struct{})
	m.drained = drained
	m.checkDrained()
	return drained
}

func (m *orderMeter) checkDrained() {
	waiting := func(c orderClient) bool { return c.confirmed < c.sent }
	if m.drained != nil && m.lag == 0 && !slices.ContainsFunc(m.clients, waiting) {
		close(m.drained)
		m.drained = nil
	}
}

// idle is the time since the last confirmed block.
func (m *orderMeter) idle() time.Duration {
	m.mu.Lock()
	defer m.mu.Unlock()
	return time.Since(m.lastAt)
}

func (m *orderMeter) result() OrderResult {
	m.mu.Lock()
	defer m.mu.Unlock()
	seconds := m.last.at.Sub(m.first.at).Seconds()
	txs, heights := float64(m.last.txs-m.first.txs), float64(m.last.heights-m.first.heights)
	var uplinkShare float64
	if m.cfg.Cluster.Bandwidth > 0 {
		uplinkShare = m.txPerS(m.cfg.Loaded) / float64(m.cfg.Loaded) / m.cfg.uplinkTxPerS()
	}
	return OrderResult{
		Inflight: m.cfg.Inflight, Offered: m.cfg.Rate,
		Seconds: seconds, Transactions: txs, Heights: heights,
		TxPerS: m.txPerS(len(m.clients)), UplinkShare: uplinkShare, MSPerHeight: 1000 * seconds / heights,
		P50MS: m.latencies.Milliseconds(0.5), P99MS: m.latencies.Milliseconds(0.99), MaxMS: m.latencies.Milliseconds(1),
		FarP50MS: m.farLatencies.Milliseconds(0.5), FarMaxMS: m.farLatencies.Milliseconds(1),
		CPUMicrosPerTx: float64((m.last.cpu - m.first.cpu).Microseconds()) / txs,
	}
}

func (c *orderClient) signal() {
	select {
	case c.wake <- struct{}{}:
	default:
	}
}
