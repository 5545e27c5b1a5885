package chain

import "iter"

// Entry describes a transaction in one of a block's batches.
type Entry struct {
	// Proposer is a member's number.
	Proposer int
	// KeyID stands for the key and the content. It is nil without a key.
	KeyID *Hash
	// IsRepeat means that the log leaves it out.
	IsRepeat bool
}

// Entries yields one for each of [Block.Txs] and, between those, one for each repeat.
func (b *Block) Entries() iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		for k, batch := range b.Batches {
			part, keyed := &b.Parts[k], batch.keyed
			for i := range batch.Len() {
				e := Entry{Proposer: part.Member, IsRepeat: part.Omits(i)}
				if len(keyed) > 0 && keyed[0].index == i {
					e.KeyID, keyed = &keyed[0].id, keyed[1:]
				}
				if !yield(e) {
					return
				}
			}
		}
	}
}
