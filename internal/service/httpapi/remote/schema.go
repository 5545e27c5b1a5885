package remote

import (
	"errors"
	"time"

	"github.com/dbft/dbft"
)

// MaxBulkTxs is the number of transactions that one bulk request may hold.
const MaxBulkTxs = 10_000

// Tx is a transaction in a bulk request.
type Tx struct {
	Data []byte `json:"data"`
	Key  string `json:"key,omitempty"`
}

// Receipt says where a transaction committed.
type Receipt struct {
	Height    uint64    `json:"height"`
	Index     int       `json:"index"`
	BlockHash dbft.Hash `json:"block_hash"`
}

// Receipts answers a bulk request, in its order.
type Receipts struct {
	Receipts []Outcome `json:"receipts"`
}

// Error is the body of every refusal.
type Error struct {
	Error string `json:"error"`
	// FirstHeight is set if the error is about a pruned height.
	FirstHeight uint64 `json:"first_height,omitempty"`
	// Code names the error for programs, where its status does not.
	Code string `json:"code,omitempty"`
}

// CodeRemoved stands for [dbft.ErrRemoved].
const CodeRemoved = "removed"

// NewError describes an error.
func NewError(err error) Error {
	if pruned, ok := errors.AsType[*dbft.PrunedError](err); ok {
		return Error{Error: err.Error(), FirstHeight: pruned.First}
	} else if errors.Is(err, dbft.ErrRemoved) {
		return Error{Error: err.Error(), Code: CodeRemoved}
	}
	return Error{Error: err.Error()}
}

// Barrier is the height that a node has applied after a [dbft.Node.Barrier].
type Barrier struct {
	Height uint64 `json:"height"`
}

// Block is one height of the log.
type Block struct {
	Height  uint64    `json:"height"`
	Hash    dbft.Hash `json:"hash"`
	Parent  dbft.Hash `json:"parent"`
	Time    time.Time `json:"time,omitzero"`
	Epoch   uint64    `json:"epoch"`
	Next    *Epoch    `json:"next,omitempty"`
	Batches []Batch   `json:"batches"`
	// TxCount and Bytes are those of the whole block, also where Txs is a preview.
	TxCount int      `json:"tx_count"`
	Bytes   int      `json:"bytes"`
	Txs     [][]byte `json:"txs"`
}

// Epoch is the [dbft.Epoch] that begins after a block. It has no addresses, which differ from node to node.
type Epoch struct {
	Number  uint64        `json:"number"`
	Members []EpochMember `json:"members"`
}

// EpochMember is a [dbft.EpochMember].
type EpochMember struct {
	Number int            `json:"member"`
	Name   string         `json:"name"`
	Key    dbft.PublicKey `json:"key"`
}

// Batch is a run of one member's transactions. A block may have several of one member.
type Batch struct {
	Proposer int `json:"proposer"`
	Txs      int `json:"txs"`
}

// FromBlock describes a block, whose transactions it shares.
func FromBlock(b *dbft.Block) Block {
	block := Block{
		Height: b.Height, Hash: b.Hash, Parent: b.Parent, Time: b.Time, Epoch: b.Epoch,
		Batches: []Batch{}, TxCount: len(b.Txs), Txs: b.Txs,
	}
	if b.Txs == nil {
		block.Txs = [][]byte{}
	}
	if b.Next != nil {
		block.Next = &Epoch{Number: b.Next.Number}
		for _, m := range b.Next.Members {
			block.Next.Members = append(block.Next.Members, EpochMember{m.Number, m.Name, m.Key})
		}
	}
	for _, batch := range b.Batches {
		block.Batches = append(block.Batches, Batch(batch))
	}
	for _, tx := range b.Txs {
		block.Bytes += len(tx)
	}
	return block
}

// ToBlock is the inverse of FromBlock, but for the addresses in Next.
func (b *Block) ToBlock() *dbft.Block {
	block := &dbft.Block{Height: b.Height, Hash: b.Hash, Parent: b.Parent, Time: b.Time, Epoch: b.Epoch, Txs: b.Txs}
	if b.Next != nil {
		block.Next = &dbft.Epoch{Number: b.Next.Number, Height: b.Height, BlockHash: b.Hash}
		for _, m := range b.Next.Members {
			block.Next.Members = append(block.Next.Members, dbft.EpochMember{Number: m.Number, Name: m.Name, Member: dbft.Member{Key: m.Key}})
		}
	}
	for _, batch := range b.Batches {
		block.Batches = append(block.Batches, dbft.Batch(batch))
	}
	return block
}

// Status is a [dbft.Status], with what the cluster file and the HTTP server add to it.
type Status struct {
	Cluster   string    `json:"cluster"`
	Self      int       `json:"self"`
	Epoch     uint64    `json:"epoch"`
	Height    uint64    `json:"height"`
	BlockHash dbft.Hash `json:"block_hash"`
	Txs       uint64    `json:"txs"`
	PoolTxs   int       `json:"pool_txs"`
	PoolBytes int       `json:"pool_bytes"`
	MaxTxSize int       `json:"max_tx_size"`

	Applied uint64 `json:"applied"`
	// FirstHeight is 0 only from an older node, which keeps every block and does not say what it has applied.
	FirstHeight    uint64    `json:"first_height"`
	SnapshotHeight uint64    `json:"snapshot_height"`
	DivergedAt     uint64    `json:"diverged_at"`
	Transfer       *Transfer `json:"transfer,omitempty"`

	Ready      bool   `json:"ready"`
	CatchingUp bool   `json:"catching_up"`
	Removed    bool   `json:"removed"`
	Waiting    string `json:"waiting"`
	Refused    string `json:"refused"`
	// Faults is the sum over all peers and kinds.
	Faults uint64  `json:"faults"`
	Alarms []Alarm `json:"alarms"`
	Panics uint64  `json:"panics"`

	Latency Latency `json:"latency"`
	// Peers has every current member in order, this one too, and Former the numbers of those that have left.
	Peers  []Peer       `json:"peers"`
	Former []int        `json:"former"`
	Open   []OpenHeight `json:"open"`
}

// Transfer is a [dbft.Transfer].
type Transfer struct {
	Height   uint64 `json:"height"`
	Received uint64 `json:"received"`
	Size     uint64 `json:"size"`
}

// Alarm is a [dbft.Alarm].
type Alarm struct {
	Kind string `json:"kind"`
	Text string `json:"text"`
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
	WrongClockMS  float64           `json:"wrong_clock_ms"`
	Faults        map[string]uint64 `json:"faults"`
	RTTMS         float64           `json:"rtt_ms"`
	BytesSent     uint64            `json:"bytes_sent"`
	BytesReceived uint64            `json:"bytes_received"`
}

// OpenHeight is a [dbft.HeightStatus].
type OpenHeight struct {
	Height    uint64     `json:"height"`
	Instances []Instance `json:"instances"`
	Proposers []int      `json:"proposers"`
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
		Self: st.Self, Epoch: st.Epoch, Height: st.Height, BlockHash: st.BlockHash, Txs: st.Txs,
		PoolTxs: st.PoolTxs, PoolBytes: st.PoolBytes,
		Applied: st.Applied, FirstHeight: st.FirstHeight, SnapshotHeight: st.SnapshotHeight, DivergedAt: st.DivergedAt, Transfer: (*Transfer)(st.Transfer),
		Ready: st.Ready, CatchingUp: st.CatchingUp, Waiting: st.Waiting, Refused: st.Refused,
		Alarms: []Alarm{}, Panics: st.Panics, Peers: []Peer{}, Former: []int{}, Open: []OpenHeight{},
	}
	for _, alarm := range st.Alarms {
		status.Alarms = append(status.Alarms, Alarm(alarm))
	}
	for k, m := range st.Members {
		if m.Removed {
			status.Former = append(status.Former, k)
			continue
		} else if k == st.Self {
			m.Linked, m.Height = true, st.Height
		}
		status.Peers = append(status.Peers, Peer{
			Member: k, Name: m.Name, Address: m.Address, Linked: m.Linked, Problem: m.Problem, Height: m.Height,
			Absent: m.Absent, WrongClockMS: Milliseconds(m.WrongClock), Faults: m.Faults, RTTMS: Milliseconds(m.Link.RTT),
			BytesSent: m.Link.BytesSent, BytesReceived: m.Link.BytesReceived,
		})
		for _, count := range m.Faults {
			status.Faults += count
		}
	}
	for _, h := range st.Open {
		open := OpenHeight{Height: h.Height, Instances: []Instance{}, Proposers: h.Proposers}
		for _, i := range h.Instances {
			open.Instances = append(open.Instances, Instance(i))
		}
		status.Open = append(status.Open, open)
	}
	return status
}

// Milliseconds is the API's unit of time.
func Milliseconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }
