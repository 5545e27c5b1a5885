package wire

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"fmt"
	"hash"
	"io"
	"slices"

	"github.com/dbft/dbft/instance"
)

// A frame is the body's length, the body, its MAC, and then the payloads. The MAC
// covers those through their digests, so nothing is parsed or allocated for a
// frame, beyond its body, before it is known to be the peer's.
const (
	lengthSize = 4
	// Payloads up to copiedPayload share a write with the body; larger ones are not copied.
	copiedPayload = 4 << 10
	// hashChunk is little enough to be hashed while it is still in the cache.
	hashChunk = 64 << 10
	// keptBuffer is the most that a quiet stream keeps: a cluster has n² streams.
	keptBuffer = 2 << 10
)

type frameWriter struct {
	stream  io.Writer
	mac     *MAC
	encoder Encoder
	buf     []byte
}

// write sends one frame, and returns the number of messages and of bytes in it.
func (w *frameWriter) write(msgs []Message) (count, size int, err error) {
	w.buf, count = w.encoder.Append(append(w.buf[:0], make([]byte, lengthSize)...), msgs)
	body := w.buf[lengthSize:]
	binary.BigEndian.PutUint32(w.buf, uint32(len(body)))
	sum := w.mac.Sum(body)
	w.buf = append(w.buf, sum[:]...)
	size = len(w.buf)
	for i := range count {
		payload := payloadOf(&msgs[i])
		size += len(payload)
		if len(payload) <= copiedPayload {
			w.buf = append(w.buf, payload...)
			continue
		}
		if err := w.flush(); err != nil {
			return 0, 0, err
		}
		if _, err := w.stream.Write(payload); err != nil {
			return 0, 0, err
		}
	}
	err = w.flush()
	w.buf = trimmed(w.buf, size)
	return count, size, err
}

// trimmed drops a large buffer once a small frame shows that the rush is over.
func trimmed(buf []byte, frameSize int) []byte {
	if cap(buf) > keptBuffer && frameSize < keptBuffer {
		return nil
	}
	return buf
}

func (w *frameWriter) flush() (err error) {
	if len(w.buf) > 0 {
		_, err = w.stream.Write(w.buf)
		w.buf = w.buf[:0]
	}
	return err
}

type frameReader struct {
	stream  io.Reader
	mac     *MAC
	decoder Decoder
	hash    hash.Hash
	buf     []byte
}

func newFrameReader(stream io.Reader, mac *MAC, maxPayload int) *frameReader {
	return &frameReader{stream: stream, mac: mac, decoder: Decoder{MaxPayload: maxPayload}, hash: sha256.New()}
}

// read returns the next frame's messages, and its size.
func (r *frameReader) read() (msgs []Message, size int, err error) {
	if err := r.fill(lengthSize); err != nil {
		return nil, 0, err
	}
	length := binary.BigEndian.Uint32(r.buf)
	if length > maxBody {
		return nil, 0, fmt.Errorf("%w: a body of %d bytes", ErrBadFrame, length)
	}
	if err := r.fill(int(length) + macSize); err != nil {
		return nil, 0, err
	}
	size = lengthSize + len(r.buf)
	body := r.buf[:length]
	if sum := r.mac.Sum(body); subtle.ConstantTimeCompare(sum[:], r.buf[length:]) != 1 {
		return nil, 0, fmt.Errorf("%w: wrong MAC", ErrBadFrame)
	}
	if msgs, err = r.decoder.Decode(body); err != nil {
		return nil, 0, err
	}
	for i := range msgs {
		if m := &msgs[i]; m.Kind.HasPayload() {
			if err := r.readPayload(m); err != nil {
				return nil, 0, err
			}
			size += len(m.Payload)
		}
	}
	r.buf = trimmed(r.buf, size)
	return msgs, size, nil
}

func (r *frameReader) fill(size int) error {
	r.buf = slices.Grow(r.buf[:0], size)[:size]
	_, err := io.ReadFull(r.stream, r.buf)
	return err
}

func (r *frameReader) readPayload(m *Message) error {
	r.hash.Reset()
	for chunk := range slices.Chunk(m.Payload, hashChunk) {
		if _, err := io.ReadFull(r.stream, chunk); err != nil {
			return err
		}
		r.hash.Write(chunk)
	}
	if instance.Digest(r.hash.Sum(r.buf[:0])) != m.Digest {
		return fmt.Errorf("%w: a payload does not match its digest", ErrBadFrame)
	}
	return nil
}
