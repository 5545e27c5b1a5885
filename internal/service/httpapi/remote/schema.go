package remote

import "github.com/dbft/dbft"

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
	Receipts []Receipt `json:"receipts"`
}

// Error is the body of every refusal.
type Error struct {
	Error string `json:"error"`
}

// Block is one height of the log.
type Block struct {
	Height  uint64    `json:"height"`
	Hash    dbft.Hash `json:"hash"`
	Parent  dbft.Hash `json:"parent"`
	Batches []Batch   `json:"batches"`
	// TxCount and Bytes are those of the whole block, also where Txs is a preview.
	TxCount int      `json:"tx_count"`
	Bytes   int      `json:"bytes"`
	Txs     [][]byte `json:"txs"`
}

// Batch is one member's share of a block.
type Batch struct {
	Proposer int `json:"proposer"`
	Txs      int `json:"txs"`
}

// FromBlock describes a block, whose transactions it shares.
func FromBlock(b *dbft.Block) Block {
	block := Block{
		Height: b.Height, Hash: b.Hash, Parent: b.Parent,
		Batches: []Batch{}, TxCount: len(b.Txs), Txs: append([][]byte{}, b.Txs...),
	}
	for _, batch := range b.Batches {
		block.Batches = append(block.Batches, Batch(batch))
	}
	for _, tx := range b.Txs {
		block.Bytes += len(tx)
	}
	return block
}

// ToBlock is the inverse of FromBlock.
func (b *Block) ToBlock() *dbft.Block {
	block := &dbft.Block{Height: b.Height, Hash: b.Hash, Parent: b.Parent, Txs: b.Txs}
	for _, batch := range b.Batches {
		block.Batches = append(block.Batches, dbft.Batch(batch))
	}
	return block
}
