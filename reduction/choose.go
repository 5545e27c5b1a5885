package reduction

import "github.com/dbft/dbft/instance"

// choose returns the result, once no later event can change it.
func (r *Reduction) choose() (chosen instance.Set, ok bool) {
	if r.rule == First {
		return r.lowestAccepted()
	}
	if r.decided.Len() < r.group.N { // (07)
		return chosen, false
	}
	for k := range r.accepted.All() {
		if !r.delivered.Has(k) { // (09)
			return chosen, false
		}
	}
	if r.rule == All {
		return r.accepted, true
	}
	return r.mostFrequent()
}

// lowestAccepted is line 08 with the paper's eager return: higher instances
// cannot change the result, so it does not wait for them.
func (r *Reduction) lowestAccepted() (chosen instance.Set, ok bool) {
	for k := 0; k < r.group.N && r.decided.Has(k); k++ {
		if r.accepted.Has(k) {
			chosen.Add(k)
			return chosen, r.delivered.Has(k) // (09)
		}
	}
	return chosen, false
}

func (r *Reduction) mostFrequent() (chosen instance.Set, ok bool) {
	counts := make(map[instance.Digest]int)
	most := 0
	for k := range r.accepted.All() {
		counts[r.digests[k]]++
		most = max(most, counts[r.digests[k]])
	}
	for k := range r.accepted.All() {
		if counts[r.digests[k]] == most {
			chosen.Add(k)
			return chosen, true
		}
	}
	return chosen, false
}
