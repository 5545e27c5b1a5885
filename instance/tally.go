package instance

import "slices"

// tally counts the senders of one kind of RB vote, by digest. Each member counts
// once, so it holds at most n digests.
type tally struct {
	voted   Set
	digests []backers
}

type backers struct {
	digest  Digest
	members Set
}

func (t tally) clone() tally { return tally{t.voted, slices.Clone(t.digests)} }

// add counts a vote, unless the member has voted for another digest.
func (t *tally) add(member int, d Digest) (consistent bool) {
	if !t.voted.Add(member) {
		return t.of(d).Has(member)
	}
	i := t.index(d)
	if i < 0 {
		i = len(t.digests)
		t.digests = append(t.digests, backers{digest: d})
	}
	t.digests[i].members.Add(member)
	return true
}

// of returns the members that voted for d.
func (t *tally) of(d Digest) Set {
	if i := t.index(d); i >= 0 {
		return t.digests[i].members
	}
	return Set{}
}

func (t *tally) index(d Digest) int {
	for i := range t.digests {
		if t.digests[i].digest == d {
			return i
		}
	}
	return -1
}
