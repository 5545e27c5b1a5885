package chain

import (
	"encoding/binary"
	"errors"

	"github.com/dbft/dbft/instance"
)

// ErrMalformed means that bytes are not a batch, a header or a summary.
var ErrMalformed = errors.New("malformed")

// reader decodes untrusted bytes. After the first failure it returns zeros.
type reader struct {
	buf    []byte
	offset int
	failed bool
}

func (r *reader) uint() uint64 {
	v, size := binary.Uvarint(r.buf[r.offset:])
	if size <= 0 || r.failed {
		r.failed = true
		return 0
	}
	r.offset += size
	return v
}

// upTo reads a number that is at most limit.
func (r *reader) upTo(limit int) int {
	v := r.uint()
	if v > uint64(limit) {
		r.failed = true
		return 0
	}
	return int(v)
}

// count reads the length of a list, whose items take a byte or more each.
func (r *reader) count(limit int) int { return r.upTo(min(limit, len(r.buf)-r.offset)) }

func (r *reader) take(size int) []byte {
	if size > len(r.buf)-r.offset || r.failed {
		r.failed = true
		return nil
	}
	r.offset += size
	return r.buf[r.offset-size : r.offset : r.offset]
}

func (r *reader) hash() (h Hash) {
	copy(h[:], r.take(len(h)))
	return h
}

func (r *reader) members() (s instance.Set) {
	for _, member := range r.take(r.count(instance.MaxMembers)) {
		s.Add(int(member))
	}
	return s
}

// end reports whether everything was read, and nothing is left over.
func (r *reader) end() error {
	if r.failed || r.offset != len(r.buf) {
		return ErrMalformed
	}
	return nil
}

func appendInt(b []byte, v int) []byte { return binary.AppendUvarint(b, uint64(v)) }

func appendMembers(b []byte, s instance.Set) []byte {
	b = appendInt(b, s.Len())
	for member := range s.All() {
		b = append(b, byte(member))
	}
	return b
}
