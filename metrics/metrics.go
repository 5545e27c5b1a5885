// Package metrics shows a node to Prometheus. It is a package of its own so that a
// program without metrics does not link the Prometheus client.
package metrics

import (
	"cmp"
	"slices"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/node/alarm"
	"github.com/dbft/dbft/internal/node/replica"
)

// NewCollector returns a collector of the node's metrics, whose names start with
// dbft_, for a registry of your own. Each scrape takes one [dbft.Node.Status]. To put
// several nodes on one registry, label each with [prometheus.WrapRegistererWith].
//
// The label peer is a member's number. A former member's series end, and no other takes them up.
func NewCollector(node *dbft.Node) prometheus.Collector { return newCollector(node.Status) }

type collector struct {
	status func() dbft.Status
	node   []metric[dbft.Status]
	peer   []metric[dbft.MemberStatus]
	// These have a series for every kind from the start, so that a rate sees the first event.
	alarms, faults *prometheus.Desc
}

// metric is one figure of a T.
type metric[T dbft.Status | dbft.MemberStatus] struct {
	desc  *prometheus.Desc
	kind  prometheus.ValueType
	value func(*T) float64
}

func newCollector(status func() dbft.Status) *collector {
	const gauge, counter = prometheus.GaugeValue, prometheus.CounterValue
	node := func(name, help string) *prometheus.Desc { return prometheus.NewDesc("dbft_"+name, help, nil, nil) }
	peer := func(name, help string, labels ...string) *prometheus.Desc {
		return prometheus.NewDesc("dbft_peer_"+name, help, append([]string{"peer"}, labels...), nil)
	}
	return &collector{
		status: status,
		node: []metric[dbft.Status]{
			{node("height", "Height of the last committed block."), gauge,
				func(s *dbft.Status) float64 { return float64(s.Height) }},
			{node("epoch", "Epoch whose members the node links with; it counts the changes of members."), gauge,
				func(s *dbft.Status) float64 { return float64(s.Epoch) }},
			{node("members", "Current members, this one included."), gauge, countMembers},
			{node("applied_height", "Height up to which the application has applied the blocks."), gauge,
				func(s *dbft.Status) float64 { return float64(s.Applied) }},
			{node("first_height", "Height of the oldest block that the node keeps."), gauge,
				func(s *dbft.Status) float64 { return float64(s.FirstHeight) }},
			{node("snapshot_height", "Height of the newest snapshot that the node holds, or 0."), gauge,
				func(s *dbft.Status) float64 { return float64(s.SnapshotHeight) }},
			{node("diverged_height", "First height at which the application's state was found to differ, or 0."), gauge,
				func(s *dbft.Status) float64 { return float64(s.DivergedAt) }},
			{node("transfer_height", "Height of the snapshot that the node is fetching, or 0."), gauge,
				func(s *dbft.Status) float64 { return float64(transferOf(s).Height) }},
			{node("transfer_received_bytes", "Bytes of that snapshot that are here."), gauge,
				func(s *dbft.Status) float64 { return float64(transferOf(s).Received) }},
			{node("transfer_size_bytes", "Size of that snapshot, as far as it is known."), gauge,
				func(s *dbft.Status) float64 { return float64(transferOf(s).Size) }},
			{node("transactions_total", "Transactions committed since the first block, keyed retries included."), counter,
				func(s *dbft.Status) float64 { return float64(s.Txs) }},
			{node("pool_transactions", "Transactions that this node has accepted and not yet committed."), gauge,
				func(s *dbft.Status) float64 { return float64(s.PoolTxs) }},
			{node("pool_bytes", "Size of the transactions in the pool."), gauge,
				func(s *dbft.Status) float64 { return float64(s.PoolBytes) }},
			{node("ready", "1 if a transaction could commit through the node."), gauge,
				func(s *dbft.Status) float64 { return oneIf(s.Ready) }},
			{node("catching_up", "1 while the node catches up or rejoins."), gauge,
				func(s *dbft.Status) float64 { return oneIf(s.CatchingUp) }},
			{node("waiting", "1 while something holds the node up; its status says what."), gauge,
				func(s *dbft.Status) float64 { return oneIf(s.Waiting != "") }},
			{node("open_heights", "Heights that are being agreed on."), gauge,
				func(s *dbft.Status) float64 { return float64(len(s.Open)) }},
			{node("highest_round", "Highest round of a binary consensus at an open height."), gauge, highestRound},
			{node("callback_panics_total", "Panics of the application's callbacks that the node has survived."), counter,
				func(s *dbft.Status) float64 { return float64(s.Panics) }},
		},
		peer: []metric[dbft.MemberStatus]{
			{peer("linked", "1 if the link to the peer is up."), gauge,
				func(m *dbft.MemberStatus) float64 { return oneIf(m.Linked) }},
			{peer("absent", "1 if the node does not wait for the peer's proposals: it has no link, or is excluded for holding heights up."), gauge,
				func(m *dbft.MemberStatus) float64 { return oneIf(m.Absent) }},
			{peer("height", "Height that the peer says it has committed."), gauge,
				func(m *dbft.MemberStatus) float64 { return float64(m.Height) }},
			{peer("wrong_clock_seconds", "How far the peer's clock is ahead or, if negative, behind; 0 unless it is surely wrong."), gauge,
				func(m *dbft.MemberStatus) float64 { return m.WrongClock.Seconds() }},
			{peer("round_trip_seconds", "Smoothed round trip to the peer."), gauge,
				func(m *dbft.MemberStatus) float64 { return m.Link.RTT.Seconds() }},
			{peer("sent_bytes_total", "Bytes sent to the peer."), counter,
				func(m *dbft.MemberStatus) float64 { return float64(m.Link.BytesSent) }},
			{peer("received_bytes_total", "Bytes received from the peer."), counter,
				func(m *dbft.MemberStatus) float64 { return float64(m.Link.BytesReceived) }},
			{peer("sent_messages_total", "Messages sent to the peer."), counter,
				func(m *dbft.MemberStatus) float64 { return float64(m.Link.MessagesSent) }},
			{peer("received_messages_total", "Messages received from the peer."), counter,
				func(m *dbft.MemberStatus) float64 { return float64(m.Link.MessagesReceived) }},
		},
		alarms: prometheus.NewDesc("dbft_alarm", "1 while a condition needs an operator; the status says how to mend it.", []string{"kind"}, nil),
		faults: peer("faults_total", "Misbehaviour of the peer, by kind.", "kind"),
	}
}

func (c *collector) Describe(descs chan<- *prometheus.Desc) {
	for _, m := range c.node {
		descs <- m.desc
	}
	for _, m := range c.peer {
		descs <- m.desc
	}
	descs <- c.alarms
	descs <- c.faults
}

func (c *collector) Collect(samples chan<- prometheus.Metric) {
	status := c.status()
	for _, m := range c.node {
		samples <- prometheus.MustNewConstMetric(m.desc, m.kind, m.value(&status))
	}
	for _, kind := range alarm.Kinds() {
		raised := slices.ContainsFunc(status.Alarms, func(a dbft.Alarm) bool { return a.Kind == string(kind) })
		samples <- prometheus.MustNewConstMetric(c.alarms, prometheus.GaugeValue, oneIf(raised), string(kind))
	}
	for k, member := range status.Members {
		if k == status.Self || member.Removed {
			continue
		}
		peer := strconv.Itoa(k)
		for _, m := range c.peer {
			samples <- prometheus.MustNewConstMetric(m.desc, m.kind, m.value(&member), peer)
		}
		for _, kind := range replica.FaultKinds() {
			samples <- prometheus.MustNewConstMetric(c.faults, prometheus.CounterValue, float64(member.Faults[string(kind)]), peer, string(kind))
		}
	}
}

func transferOf(s *dbft.Status) *dbft.Transfer { return cmp.Or(s.Transfer, new(dbft.Transfer)) }

func countMembers(s *dbft.Status) (count float64) {
	for _, m := range s.Members {
		count += oneIf(!m.Removed)
	}
	return count
}

func highestRound(s *dbft.Status) float64 {
	round := 0
	for _, height := range s.Open {
		for _, instance := range height.Instances {
			round = max(round, instance.Round)
		}
	}
	return float64(round)
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
