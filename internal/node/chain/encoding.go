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

// field is an optional part of a batch, a proposal or a header. Each of them has a list of
// fields, by ascending tag, so that it can learn to say more without another form.
type field struct {
	tag   int
	value []byte // empty if it is left out
}

func appendFields(b []byte, fields ...field) []byte {
	for _, f := range fields {
		if len(f.value) > 0 {
			b = append(appendInt(appendInt(b, f.tag), len(f.value)), f.value...)
		}
	}
	return append(b, 0)
}

// fields reads a list of fields, each by the function for its tag, counted from 1.
// A field that nobody can read is malformed: to skip it would be to disagree on its meaning.
func (r *reader) fields(read ...func(*reader)) {
	for last, tag := 0, r.upTo(len(read)); tag != 0; last, tag = tag, r.upTo(len(read)) {
		value := reader{buf: r.take(r.count(len(r.buf)))}
		read[tag-1](&value)
		r.failed = r.failed || tag <= last || value.end() != nil
	}
}

func (r *reader) more() bool { return !r.failed && r.offset < len(r.buf) }

// member reads the next of some members, which are listed in ascending order.
func (r *reader) member(last *int) int {
	member := r.upTo(instance.MaxMembers - 1)
	r.failed = r.failed || member <= *last
	*last = member
	return member
}

// membersField is the value of a field that holds a set.
func membersField(s instance.Set) []byte {
	if s.Len() == 0 {
		return nil
	}
	return appendMembers(nil, s)
}

func appendUints(b []byte, values []uint64) []byte {
	b = appendInt(b, len(values))
	for _, v := range values {
		b = binary.AppendUvarint(b, v)
	}
	return b
}

// uints reads a list that must have so many numbers.
func (r *reader) uints(count int) []uint64 {
	r.failed = r.failed || r.upTo(count) != count
	values := make([]uint64, count)
	for i := range values {
		values[i] = r.uint()
	}
	return values
}
