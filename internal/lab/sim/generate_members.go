package sim

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/message"
)

const (
	membersStream = readsStream + 1
	// logsPerMembers says how many mixed seeds of the log there are for each with changes.
	logsPerMembers = 8
	// delaysPerChange is about how long one takes.
	delaysPerChange = 40
	largestEpoch    = 8
)

// chooseMembers makes a run of several epochs. It keeps clusters small and chains short, since each change takes a few blocks.
func (g *generator) chooseMembers(o Options) {
	r := g.random
	g.Protocol, g.Snapshots = Log, r.oneIn(40)
	g.Pipeline, g.BatchSize = pick(r, 1, 1, 1, 1, 1, 1, 1, 1, 1, 2, 2, 3), pick(r, 1, 16, 1<<10)
	g.Delay = pick[time.Duration](r, 1, 5, 20, 20, 60) * time.Millisecond
	founders := cmp.Or(o.N, max(pick(r, 1, 1, 2, 2, 3, 3, 3, 4, 4, 4, 4, 4, 4, 4, 4, pick(r, 4, 5, 5, 5, 6, 7)), 3*o.leastFaulty()+1))
	sleeper := Nobody
	if founders > 3 && (r.oneIn(12) || g.Snapshots) {
		sleeper = founders - 1
	}
	g.chooseChanges(founders, max(3*o.leastFaulty()+1, 1), sleeper)
	g.group.N = len(g.Members)
	if g.span = g.Delay * delaysPerChange * time.Duration(len(g.Changes)); sleeper != Nobody || g.Snapshots {
		g.span = 4*g.span + time.Second
	}
	if sleeper != Nobody || !r.oneIn(5) {
		g.Timely = g.span
	}
	g.chooseLiars(o, sleeper)
	g.chooseFewTransactions()
	g.Hosts = make(map[int]Host)
	if r.oneIn(4) {
		g.chooseHosts()
	}
	if g.Snapshots {
		g.choosePruning()
	}
	g.chooseMishaps(sleeper)
	for epoch, roster := range g.rosters()[:len(g.Changes)] {
		g.chooseSteps(&g.Changes[epoch], roster)
	}
	if r.oneIn(3) && !g.losesDisk() { // single agreements have no fence
		g.chooseCalls()
	}
	for range pick(r, 0, 0, 0, 2) {
		g.Readers = append(g.Readers, Reader{r.upTo(g.span), pick(r, g.correct()...)})
	}
}

// chooseChanges keeps so many members at least. While one sleeps, members come and go that it never meets.
func (g *generator) chooseChanges(founders, least, sleeper int) {
	r, changes := g.random, pick(g.random, 1, 1, 1, 1, 1, 1, 1, 2, 2, 3)
	if sleeper != Nobody {
		changes, least = pick(r, 1, 2, 3, 3, 4), max(least, 4)
	}
	g.Members = make([]faulty.Behavior, founders)
	leaks := r.oneIn(4) || sleeper != Nobody && r.oneIn(2)
	for epoch := range changes {
		roster := g.rosters()[epoch]
		c := Change{Adds: true, Removes: Nobody, Lag: r.upTo(16*g.Delay) >> r.IntN(4)}
		if len(roster) > 1 && !r.oneIn(3) || len(roster) >= largestEpoch {
			c.Removes, c.Leaks = pick(r, pick(r, roster...), pick(r, without(roster, sleeper)...), slices.Max(roster)), leaks
			c.Adds = len(roster) <= least || r.oneIn(2)
		}
		if g.Changes = append(g.Changes, c); c.Adds {
			g.Members = append(g.Members, faulty.Correct)
		}
	}
}

// mayFail reports whether each of a member's epochs has room for one more fault.
func (g *generator) mayFail(member int) bool {
	return !g.countsAsFaulty(member) && !slices.ContainsFunc(g.rosters(), func(roster []int) bool {
		return slices.Contains(roster, member) && count(roster, g.countsAsFaulty) >= groupOf(roster).T()
	})
}

func (g *generator) chooseLiars(o Options, sleeper int) {
	r := g.random
	ofChanges := []faulty.Behavior{faulty.FalseReports, faulty.FalseEpoch, faulty.Deserting, faulty.Deserting, faulty.TurningAway, faulty.Mute}
	costly := []faulty.Behavior{faulty.Fickle, faulty.Fickle, faulty.BadApprovals, faulty.BadApprovals, faulty.EmptyBlocks, faulty.Junk, faulty.Flood, faulty.Loose}
	others := slices.DeleteFunc(g.behaviors(false), func(b faulty.Behavior) bool { return slices.Contains(costly, b) || b == faulty.Evicting })
	if others = append(others, faulty.FalseWitness); g.Snapshots {
		others = []faulty.Behavior{faulty.FalseOffers, faulty.FalseGone, faulty.Hoarding, faulty.WrongBlocks, faulty.Twins}
	}
	members := r.Perm(len(g.Members))
	if o.Faulty != nil {
		members = slices.Sorted(slices.Values(members))[:*o.Faulty]
	} else if o.Behavior == faulty.Correct && (r.oneIn(5) || sleeper != Nobody && r.oneIn(2)) {
		return
	}
	for _, k := range members {
		if k != sleeper && g.mayFail(k) {
			choices := pick(r, ofChanges, others)
			if r.oneIn(16) {
				choices = costly
			}
			g.Members[k] = cmp.Or(o.Behavior, pick(r, choices...))
		}
	}
	if slices.Contains(g.Members, faulty.Fickle) && r.oneIn(4) {
		g.Until = g.span + idleTime
	}
}

func (g *generator) chooseFewTransactions() {
	g.chooseTransactions()
	g.random.Shuffle(len(g.Inputs), func(i, j int) { g.Inputs[i], g.Inputs[j] = g.Inputs[j], g.Inputs[i] })
	g.Inputs = g.Inputs[:min(len(g.Inputs), 1+g.random.IntN(4))]
	for i := range g.Inputs {
		if leaver := pick(g.random, g.Changes...).Removes; leaver != Nobody && g.isCorrect(g.Inputs[i].Member) && g.random.oneIn(3) {
			g.Inputs[i].Member, g.Inputs[i].Values = leaver, slices.DeleteFunc(append(g.Inputs[i].Values, fmt.Sprint("parting", i)), isKeyed)
		}
	}
	if g.random.oneIn(8) {
		g.KeyHorizon = g.group.N * pick(g.random, 1, 2)
	}
}

func (g *generator) choosePruning() {
	g.MaxTx, g.BatchSize, g.StateSize = 4<<10, 4<<10, chunkSize+g.random.IntN(chunkSize)
	g.chooseKeeping()
	for k, h := range g.Hosts {
		h.NoDir = false // an invitation takes a restart
		g.Hosts[k] = h
	}
	g.Loads = []Load{{Member: pick(g.random, g.correct()...), Until: g.span, Every: g.span / 16, Size: g.MaxTx, Backlog: 8 * g.MaxTx}}
	g.StateHashes = g.random.oneIn(2)
}

func (g *generator) chooseMishaps(sleeper int) {
	r := g.random
	if g.Timely == 0 {
		return
	}
	if sleeper == Nobody || r.oneIn(4) {
		g.chooseOutages()
		g.Outages = slices.DeleteFunc(g.Outages, func(o Outage) bool { return o.Kind == DiskLoss })
	}
	add := func(kind OutageKind, member int, at, length time.Duration) {
		o := Outage{Kind: kind, At: at, For: length}
		o.Members.Add(member)
		g.Outages = append(g.Outages, o)
	}
	if at := r.upTo(delaysPerChange*g.Delay) >> r.IntN(4); sleeper != Nobody {
		add(pick(r, Kill, PowerFailure, Disconnect, Partition), sleeper, at, g.span-at-r.upTo(g.span/2)>>r.IntN(4))
	}
	if k, at := pick(r, g.correct()...), r.upTo(g.span); g.mayFail(k) && r.oneIn(2) {
		add(DiskLoss, k, at, r.upTo(g.span-at)>>r.IntN(4))
	}
	for _, k := range pick(r, nil, nil, []int{pick(r, g.correct()...)}, g.correct()) {
		h := g.Hosts[k]
		h.Fragile = true
		g.Hosts[k] = h
	}
}

// chooseSteps has n−t correct members end up with the planned change, and fewer than n−t ever want the rival.
func (g *generator) chooseSteps(c *Change, roster []int) {
	r, quorum, correct := g.random, groupOf(roster).Quorum(), count(roster, g.isCorrect)
	spare, rivals := correct-quorum, pick(r, 0, 0, 0, quorum-1-(len(roster)-correct))
	isMistaken, spread := r.oneIn(8), pick[time.Duration](r, 1, 1, 4, 16)*g.Delay
	for _, seat := range r.Perm(len(roster)) {
		k := roster[seat]
		add := func(wish Wish, within time.Duration) { c.Steps = append(c.Steps, Step{k, r.upTo(within), wish}) }
		isNeeded := g.isCorrect(k) && (spare == 0 || r.oneIn(2))
		if isMistaken {
			add(Reuse, g.Delay)
		}
		if g.isCorrect(k) && rivals > 0 {
			rivals--
			if add(Rival, spread); r.oneIn(3) {
				add(Withdrawal, spread)
			}
		}
		if isNeeded {
			add(Planned, spread)
			continue
		}
		if g.isCorrect(k) {
			spare--
		}
		for range r.IntN(3) { // it may come too late, or think better of it
			add(pick(r, Planned, Planned, Withdrawal), pick(r, spread, delaysPerChange*g.Delay))
		}
	}
}

func (g *generator) chooseCalls() {
	lanes := []message.Lane{message.LaneQuorum, message.LaneFirst, message.LaneBit, message.LaneBit, message.LaneRB, message.LaneRB, message.LaneBV}
	for i := range g.Changes {
		lane := pick(g.random, lanes...)
		for range 1 + g.random.IntN(3) {
			g.Changes[i].Calls = append(g.Changes[i].Calls, Call{g.random.upTo(delaysPerChange * g.Delay), pick(g.random, lane, lane, pick(g.random, lanes...))})
		}
	}
}

// lockstepChange replaces the last member between two waves.
func (g *generator) lockstepChange() {
	c := Change{Adds: true, Removes: Nobody}
	if last := len(g.Members) - 1; last > 0 {
		c.Removes = last
	}
	for k := range g.Members {
		c.Steps = append(c.Steps, Step{k, warmUp + waveInterval/2, Planned})
	}
	g.Changes, g.Members = []Change{c}, append(g.Members, faulty.Correct)
	g.Inputs = slices.DeleteFunc(g.Inputs, func(in Input) bool { return in.Member == c.Removes })
}
