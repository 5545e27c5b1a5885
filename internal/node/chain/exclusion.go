package chain

import "github.com/dbft/dbft/instance"

// A faulty member can keep its instance of a height going for dozens of message delays, and
// no member can stop that alone: guesses of who is absent could differ, and between them
// leave out every correct member. So the chain says who is excluded. Such a member's instance
// is not run. It still votes and broadcasts, and the others name its batches.
const (
	// An exclusion lasts for firstTerm heights, and each further one termGrowth times as long.
	firstTerm  = 64
	termGrowth = 8
	maxStrikes = 5
)

// Complaint is a change in whom a member complains about.
type Complaint struct {
	By      int
	Against instance.Set
}

// record is a member's standing.
type record struct {
	complaints   instance.Set // by this member, as of its last accepted proposal
	strikes      uint64
	since, until uint64 // the heights of the blocks that began and end its last exclusion
}

func (r *record) term() uint64 {
	term := uint64(firstTerm)
	for i := uint64(1); i < r.strikes; i++ {
		term *= termGrowth
	}
	return term
}

type records []record

func (rs records) excluded(height uint64) (members instance.Set) {
	for k := range rs {
		if rs[k].until > height {
			members.Add(k)
		}
	}
	return members
}

// complaint returns what an accepted proposal changes. Complaints about a member that is
// excluded are from before that took effect, and do not count again.
func (rs records) complaint(by int, against instance.Set, height uint64) (c Complaint, changed bool) {
	for k := range against.All() {
		if k == by || rs[k].until >= height {
			against.Remove(k)
		}
	}
	return Complaint{by, against}, against != rs[by].complaints
}

// judge excludes the members that t+1, so a correct one, complain about. At most t are
// excluded at once: the newest takes the place of the oldest.
func (rs records) judge(g instance.Group, height uint64, changes []Complaint) {
	if len(changes) == 0 {
		return
	}
	for _, c := range changes {
		rs[c.By].complaints = c.Against
	}
	counts := make([]int, len(rs))
	for k := range rs {
		for accused := range rs[k].complaints.All() {
			counts[accused]++
		}
	}
	for k, count := range counts {
		if count >= g.OneCorrect() && g.T() > 0 {
			if oldest, ok := rs.oldest(g, height); ok {
				rs[oldest].until = height
			}
			rs.exclude(k, height)
		}
	}
}

// oldest returns the member that the next exclusion would readmit, if there is no room for it.
func (rs records) oldest(g instance.Group, height uint64) (oldest int, ok bool) {
	excluded := rs.excluded(height)
	for k := range excluded.All() {
		if !ok || rs[k].since < rs[oldest].since {
			oldest, ok = k, true
		}
	}
	return oldest, ok && excluded.Len() >= g.T()
}

// Displaceable returns the member that the next exclusion would readmit, if any.
func (s *State) Displaceable() (member int, ok bool) { return s.records.oldest(s.group(), s.height) }

func (rs records) exclude(member int, height uint64) {
	r := &rs[member]
	if height-r.until > termGrowth*r.term() {
		r.strikes = 0 // it has behaved for long enough
	}
	r.strikes = min(r.strikes+1, maxStrikes)
	r.since, r.until = height, height+r.term()
	for k := range rs {
		rs[k].complaints.Remove(member)
	}
}
