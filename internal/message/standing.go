package message

import (
	"encoding/binary"

	"github.com/dbft/dbft/instance"
)

// Standing is what a STATUS says. All but the height travels in the first 24 bytes of the
// Digest, where zeros claim nothing. Each STATUS says it all, since one that was meant for
// the last session can be the first of the next.
type Standing struct {
	Height uint64
	// Head is the [Tag] of the sender's block at that height.
	Head uint32
	// Fenced means that the sender has lost votes, and casts none yet. Stranded means that it will cast
	// none until the others have made more blocks, and Blank that it knows neither its fence nor its era.
	Fenced, Stranded, Blank bool
	// Era names the sender's last restore, and Copy the data folder that this gave it.
	Era, Copy uint32

	// What the sender knows of the receiver: its data folder, the highest height that it has
	// claimed in earlier sessions, and whether it is on another chain.
	YourCopy   uint32
	YourHeight uint64
	Forked     bool
}

// Tag shortens a hash. It is long enough to tell accidents apart, and a liar gains nothing by a match.
func Tag(hash instance.Digest) uint32 { return be.Uint32(hash[:]) }

var be = binary.BigEndian

// flags lists the bits of the Digest's first byte, from the lowest.
func (s *Standing) flags() [4]*bool { return [...]*bool{&s.Fenced, &s.Stranded, &s.Blank, &s.Forked} }

// maxYourHeight fills the seven bytes after the flags.
const maxYourHeight = 1<<56 - 1

// Status returns the message that says s.
func (s Standing) Status() Message {
	m := Message{Kind: Status, Slot: Slot{Lane: LaneLog, Number: s.Height}}
	b := be.AppendUint64(m.Digest[:0], min(s.YourHeight, maxYourHeight))
	for _, field := range [...]uint32{s.Head, s.Era, s.Copy, s.YourCopy} {
		b = be.AppendUint32(b, field)
	}
	for bit, isSet := range s.flags() {
		if *isSet {
			m.Digest[0] |= 1 << bit
		}
	}
	return m
}

// StandingIn reads a STATUS.
func StandingIn(m *Message) Standing {
	b := m.Digest[:]
	s := Standing{
		Height: m.Slot.Number, YourHeight: be.Uint64(b) & maxYourHeight,
		Head: be.Uint32(b[8:]), Era: be.Uint32(b[12:]), Copy: be.Uint32(b[16:]), YourCopy: be.Uint32(b[20:]),
	}
	for bit, isSet := range s.flags() {
		*isSet = b[0]>>bit&1 == 1
	}
	return s
}
