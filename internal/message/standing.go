package message

// Standing is what a STATUS says of its sender. All but the height travels in the Digest, and
// zeros there mean a member with nothing to report.
type Standing struct {
	Height uint64
	// Fenced means that it has lost votes, and casts none yet. Stranded means that it will cast
	// none until the others have made more blocks.
	Fenced, Stranded bool
}

// The places in the Digest.
const flagsAt = 7

const (
	isFenced = 1 << iota
	isStranded
)

// Status returns the message that says s.
func (s Standing) Status() Message {
	m := Message{Kind: Status, Slot: Slot{Lane: LaneLog, Number: s.Height}}
	m.Digest[flagsAt] = flag(s.Fenced, isFenced) | flag(s.Stranded, isStranded)
	return m
}

// StandingIn reads a STATUS.
func StandingIn(m *Message) Standing {
	flags := m.Digest[flagsAt]
	return Standing{Height: m.Slot.Number, Fenced: flags&isFenced != 0, Stranded: flags&isStranded != 0}
}

func flag(isSet bool, bit byte) byte {
	if isSet {
		return bit
	}
	return 0
}
