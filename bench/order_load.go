package bench

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"time"

	"github.com/dbft/dbft"
)

const (
	stampSize = 8
	// maxEnqueue is how many bytes a client hands its node in one call.
	maxEnqueue = 256 << 10
	// minPause keeps a client at a high rate from waking for every transaction.
	minPause = 250 * time.Microsecond
)

// stamp is what a client's transaction number seq starts with. No two are equal,
// because both steps can be undone, and yet they look random.
func stamp(client int, seq uint64) uint64 {
	x := (seq*dbft.MaxMembers + uint64(client) + 1) * 0x9e3779b97f4a7c15
	return x ^ x>>32
}

// payloads makes one client's transactions: a stamp, and then a cipher's key
// stream, which is incompressible and costs a fraction of a nanosecond a byte.
type payloads struct {
	client, size int
	seq          uint64
	stream       cipher.Stream
	buf          []byte
	txs          []dbft.Tx
}

func newPayloads(client, size int) *payloads {
	block, err := aes.NewCipher([]byte(rand.Text())[:16])
	if err != nil {
		panic(err) // the key has the right size
	}
	return &payloads{client: client, size: size, stream: cipher.NewCTR(block, make([]byte, aes.BlockSize))}
}

// next returns count transactions, which are valid until the next call.
func (p *payloads) next(count int) []dbft.Tx {
	if len(p.txs) < count {
		p.buf, p.txs = make([]byte, count*p.size), make([]dbft.Tx, count)
		for i := range p.txs {
			p.txs[i].Data = p.buf[i*p.size : (i+1)*p.size]
		}
	}
	p.stream.XORKeyStream(p.buf[:count*p.size], p.buf[:count*p.size])
	for _, tx := range p.txs[:count] {
		binary.LittleEndian.PutUint64(tx.Data, stamp(p.client, p.seq))
		p.seq++
	}
	return p.txs[:count]
}

// runClient submits what the meter allows, until the context ends or the node fails.
func runClient(ctx context.Context, node *dbft.Node, meter *orderMeter, p *payloads) error {
	most := max(maxEnqueue/(p.size+txOverhead), 1)
	if meter.cfg.fillsUplinks() {
		// If all that is in flight made one batch, the uplink would idle while that commits.
		most = min(most, max(meter.cfg.Inflight/meter.cfg.Loaded/4, 1))
	}
	timer := time.NewTimer(0)
	defer timer.Stop()
	for ctx.Err() == nil {
		count, pause := meter.take(p.client, most)
		if count > 0 {
			if _, err := node.Enqueue(ctx, p.next(count)...); err != nil {
				meter.giveBack(p.client, count)
				return err
			}
			continue
		}
		wake := meter.clients[p.client].wake
		if timer.Stop(); pause > 0 {
			timer.Reset(max(pause, minPause))
			wake = nil
		}
		select {
		case <-wake:
		case <-timer.C:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}
