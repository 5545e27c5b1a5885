package harness

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"fmt"
	"io"
	"iter"
	"os"

	"github.com/dbft/dbft"
)

// ballast is a state that takes no memory: a cipher's key stream, which is cheap to make again.
type ballast struct {
	size int64
	seed uint64
}

func (b ballast) parts() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		block, _ := aes.NewCipher(binary.BigEndian.AppendUint64(make([]byte, 8), b.seed)) // the key has the right size
		stream, buf := cipher.NewCTR(block, make([]byte, aes.BlockSize)), make([]byte, 64<<10)
		for left := b.size; left > 0; left -= int64(len(buf)) {
			buf = buf[:min(left, int64(len(buf)))]
			if stream.XORKeyStream(buf, buf); !yield(buf) {
				return
			}
		}
	}
}

func (b ballast) write(w io.Writer) error {
	for part := range b.parts() {
		if _, err := w.Write(part); err != nil {
			return err
		}
	}
	return nil
}

func (b ballast) check(r io.Reader) error {
	var got bytes.Buffer
	for want := range b.parts() {
		got.Reset()
		if _, err := io.CopyN(&got, r, int64(len(want))); err != nil {
			return err
		} else if !bytes.Equal(got.Bytes(), want) {
			return fmt.Errorf("the state is not the one that was written, %+v", b)
		}
	}
	return nil
}

// Ballasted makes nodes durable and prune, each with a [Tally] whose snapshots have so many more bytes.
func Ballasted(dir func() string, retain, state int64) Option {
	return func(_ int, cfg *dbft.Config) {
		b := ballast{size: state}
		cfg.Dir, cfg.Retain, cfg.App = dir(), retain, &Tally{BeforeWrite: b.write, BeforeRestore: b.check}
	}
}

// Wipe stops a member, and takes its data and its tally's state. It rejoins when it is started.
func (c *Cluster) Wipe(i int) {
	c.Stop(i)
	cfg, old := &c.Configs[i], c.Tally(i)
	cfg.App, cfg.Rejoin = &Tally{BeforeWrite: old.BeforeWrite, BeforeRestore: old.BeforeRestore}, true
	Must(c.t, os.RemoveAll(cfg.Dir))
}

// Grow commits so many bytes through a member, in transactions of 1 KiB.
func (c *Cluster) Grow(i, size int) {
	c.t.Helper()
	txs, data := make([]dbft.Tx, size>>10), make([]byte, 1<<10)
	for k := range txs {
		txs[k].Data = data
	}
	c.CommitAll(i, txs...)
}

// GrowUntilPruned makes the chain longer until no member has its first block. Then it restarts
// them, or they would serve it from memory.
func (c *Cluster) GrowUntilPruned() {
	c.t.Helper()
	for _, node := range c.Nodes {
		c.Await("the first block is pruned", func() bool {
			status := node.Status()
			if status.FirstHeight == 1 {
				c.Grow(0, 64<<10)
			}
			return status.FirstHeight > 1
		})
	}
	for i := range c.Nodes {
		c.Restart(i)
	}
	Must(c.t, c.AwaitLinks())
}
