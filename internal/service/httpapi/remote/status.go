package remote

import (
	"time"

	"github.com/dbft/dbft"
)

// Status is a [dbft.Status], with what the cluster file and the HTTP server add to it.
type Status struct {
	Cluster   string    `json:"cluster"`
	Self      int       `json:"self"`
	Height    uint64    `json:"height"`
	BlockHash dbft.Hash `json:"block_hash"`
	Txs       uint64    `json:"txs"`
	PoolTxs   int       `json:"pool_txs"`
	PoolBytes int       `json:"pool_bytes"`
	MaxTxSize int       `json:"max_tx_size"`

	Ready      bool   `json:"ready"`
	CatchingUp bool   `json:"catching_up"`
	Waiting    string `json:"waiting"`
	// Faults is the sum over all peers and kinds.
	Faults uint64 `json:"faults"`

	Latency Latency `json:"latency"`
	// Peers has every member in order, this one too.
	Peers []Peer       `json:"peers"`
	Open  []OpenHeight `json:"open"`
}

// Latency adds up the times to a receipt of the transactions that came over HTTP
// since the node started.
type Latency struct {
	Count uint64  `json:"count"`
	SumMS float64 `json:"sum_ms"`
}

// Peer is a [dbft.MemberStatus].
type Peer struct {
	Member        int               `json:"member"`
	Name          string            `json:"name"`
	Address       string            `json:"address"`
	Linked        bool              `json:"linked"`
	Problem       string            `json:"problem"`
	Height        uint64            `json:"height"`
	Absent        bool              `json:"absent"`
	Faults        map[string]uint64 `json:"faults"`
	RTTMS         float64           `json:"rtt_ms"`
	BytesSent     uint64            `json:"bytes_sent"`
	BytesReceived uint64            `json:"bytes_received"`
}

// OpenHeight is a [dbft.HeightStatus].
type OpenHeight struct {
	Height    uint64     `json:"height"`
	Instances []Instance `json:"instances"`
}

// Instance is a [dbft.InstanceStatus].
type Instance struct {
	Delivered bool `json:"delivered"`
	Round     int  `json:"round"`
	Decided   bool `json:"decided"`
	Accepted  bool `json:"accepted"`
}

// FromStatus fills in all that a node knows of itself.
func FromStatus(st dbft.Status) Status {
	status := Status{
		Self: st.Self, Height: st.Height, BlockHash: st.BlockHash, Txs: st.Txs,
		PoolTxs: st.PoolTxs, PoolBytes: st.PoolBytes,
		Ready: st.Ready, CatchingUp: st.CatchingUp, Waiting: st.Waiting,
		Peers: []Peer{}, Open: []OpenHeight{},
	}
	for k, m := range st.Members {
		if k == st.Self {
			m.Linked, m.Height = true, st.Height
		}
		status.Peers = append(status.Peers, Peer{
			Member: k, Address: m.Address, Linked: m.Linked, Problem: m.Problem, Height: m.Height,
			Absent: m.Absent, Faults: m.Faults, RTTMS: Milliseconds(m.Link.RTT),
			BytesSent: m.Link.BytesSent, BytesReceived: m.Link.BytesReceived,
		})
		for _, count := range m.Faults {
			status.Faults += count
		}
	}
	for _, h := range st.Open {
		open := OpenHeight{Height: h.Height, Instances: []Instance{}}
		for _, i := range h.Instances {
			open.Instances = append(open.Instances, Instance(i))
		}
		status.Open = append(status.Open, open)
	}
	return status
}

// Milliseconds is the API's unit of time.
func Milliseconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }
