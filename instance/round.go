package instance

// round holds what a Binary has heard in one round.
type round struct {
	number    int
	binValues Bits
	first     Bit           // the first value that entered binValues
	coord     Bits          // the coordinator's value, once received
	aux       [Both + 1]Set // the senders of each AUX set
}

// auxOf returns the AUX that member sent, or the empty set.
func (r *round) auxOf(member int) Bits {
	for set := OnlyZero; set <= Both; set++ {
		if r.aux[set].Has(member) {
			return set
		}
	}
	return 0
}

func (r *round) auxSenders() int {
	return r.aux[OnlyZero].Len() + r.aux[OnlyOne].Len() + r.aux[Both].Len()
}

// supports is the predicate of line 07: some quorum of the AUX messages has
// exactly values as its union, and values is within bin_values. Any quorum will
// do, so an AUX outside bin_values blocks nothing, and counts once it is inside.
func (r *round) supports(values Bits, quorum int) bool {
	if values&^r.binValues != 0 {
		return false
	}
	if values != Both {
		return r.aux[values].Len() >= quorum
	}
	mixed := r.aux[Both].Len() > 0 || r.aux[OnlyZero].Len() > 0 && r.aux[OnlyOne].Len() > 0
	return mixed && r.auxSenders() >= quorum
}
