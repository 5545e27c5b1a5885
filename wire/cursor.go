package wire

import (
	"fmt"
	"io"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// cursor reads msgpack's primitives strictly. Its first error ends the data.
type cursor struct {
	data    []byte
	offset  int
	msgpack *msgpack.Decoder
	err     error
}

func (c *cursor) reset(data []byte) {
	c.data, c.offset, c.err = data, 0, nil
	if c.msgpack == nil {
		c.msgpack = msgpack.NewDecoder(c) // unbuffered, since c is an io.ByteScanner
	}
}

func (c *cursor) refuse(what string) {
	if c.offset = len(c.data); c.err == nil {
		c.err = fmt.Errorf("%w: wrong %s", ErrBadFrame, what)
	}
}

func (c *cursor) more() bool { return c.offset < len(c.data) }

// code is the type of the next value, or Nil, which no field may be.
func (c *cursor) code() byte {
	if !c.more() {
		return msgpcode.Nil
	}
	return c.data[c.offset]
}

func (c *cursor) atBytes() bool { return msgpcode.IsBin(c.code()) }

func (c *cursor) arrayLen() int {
	n, err := c.msgpack.DecodeArrayLen()
	if err != nil || n < 0 {
		c.refuse("array")
		return 0
	}
	return n
}

func (c *cursor) uint(what string, limit uint64) uint64 {
	switch code := c.code(); {
	case code <= msgpcode.PosFixedNumHigh && uint64(code) <= limit: // its own encoding
		c.offset++
		return uint64(code)
	case code >= msgpcode.Uint8 && code <= msgpcode.Uint64:
		if v, err := c.msgpack.DecodeUint64(); err == nil && v <= limit {
			return v
		}
	}
	c.refuse(what)
	return 0
}

// bytes returns a part of the data, not a copy.
func (c *cursor) bytes(what string, limit int) []byte {
	if c.atBytes() {
		if n, err := c.msgpack.DecodeBytesLen(); err == nil && n >= 0 && n <= min(limit, len(c.data)-c.offset) {
			c.offset += n
			return c.data[c.offset-n : c.offset]
		}
	}
	c.refuse(what)
	return nil
}

func (c *cursor) Read(p []byte) (int, error) {
	if !c.more() {
		return 0, io.EOF
	}
	n := copy(p, c.data[c.offset:])
	c.offset += n
	return n, nil
}

func (c *cursor) ReadByte() (byte, error) {
	if !c.more() {
		return 0, io.EOF
	}
	c.offset++
	return c.data[c.offset-1], nil
}

func (c *cursor) UnreadByte() error {
	c.offset--
	return nil
}
