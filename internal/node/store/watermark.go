package store

import "fmt"

// Nothing in a journal tells the loss of its last records from a torn write. So another file
// says how far the journal had once been synced. It may be stale, torn or missing.
const (
	watermarkName = "watermark"
	watermarkSize = 12 // the length, and its checksum, which ties it to one segment
)

func (h *journalHeader) watermarkSum(length []byte) uint32 {
	return h.salt.sum(int64(h.generation), length)
}

// Watermark notes how long the journal is, if it has grown. The loss of any record so far is
// then refused as damage. One goroutine calls it now and then, and Append does not wait for its write.
func (d *Disk) Watermark() error {
	mark := d.nextWatermark()
	if mark == nil {
		return nil
	}
	return d.folder.appendTo(watermarkName, 0, func(a *appender) error {
		a.write(mark)
		return nil
	})
}

func (d *Disk) nextWatermark() []byte {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.failure != nil || !d.hasGrown {
		return nil
	}
	d.hasGrown = false
	length := le.AppendUint64(nil, uint64(d.journal.out.end()))
	return le.AppendUint32(length, d.journal.watermarkSum(length))
}

func (f *folder) checkWatermark(c *contents) error {
	b := make([]byte, watermarkSize)
	if err := f.read(watermarkName, b, 0); err != nil {
		return unlessDamage(err)
	}
	if length := int64(le.Uint64(b)); le.Uint32(b[8:]) == c.watermarkSum(b[:8]) && length > c.length {
		return f.damage(journalName(c.generation), c.length, fmt.Sprintf("its records end here, and had reached offset %d", length))
	}
	return nil
}
