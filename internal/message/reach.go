package message

// ReachOf returns the REACH that answers a GET-REACH of some number.
func ReachOf(question, height uint64) Message {
	m := Message{Kind: Reach, Slot: Slot{Lane: LaneLog, Number: question}}
	be.PutUint64(m.Digest[:], height)
	return m
}

// ReachIn reads the height in a REACH.
func ReachIn(m *Message) uint64 { return be.Uint64(m.Digest[:]) }
