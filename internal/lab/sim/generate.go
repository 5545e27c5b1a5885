package sim

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
)

// sizeWeights says how often the seed picks each n. Small clusters are cheap, and
// the likeliest to hit a corner.
var sizeWeights = [...]int{1: 2, 2: 3, 3: 4, 4: 100, 5: 32, 6: 16, 7: 24, 8: 6, 9: 3, 10: 5, 11: 2, 12: 1, 13: 2}

// Under Lockstep the log gets one transaction from every member in each of a few
// waves. In the first ones, the members find out who is absent.
const (
	lockstepDelay = 10 * time.Millisecond
	waveInterval  = 20 * lockstepDelay
	warmUp        = 3 * waveInterval
	waves         = 5
)

// generator fills in a scenario.
type generator struct {
	Scenario
	random random
	group  instance.Group
	span   time.Duration // in which inputs and outages start
}

// Scenario returns the scenario of a seed. The options have passed [Options.Check].
func (o Options) Scenario(seed uint64) *Scenario {
	g := &generator{random: newRandom(seed, scenarioStream)}
	g.Seed = seed
	g.Schedule = cmp.Or(o.Schedule, pick(g.random, Random, Adversarial))
	if g.Schedule == Lockstep {
		g.lockstep(o)
		return &g.Scenario
	}
	g.Protocol = cmp.Or(o.Protocol, pick(g.random, Binary, Binary, Binary, Quorum, Quorum, First, RB, BV, Log, Log, Log, Log, Log))
	if g.Protocol == App || g.Protocol == Log && o.Protocol == "" && newRandom(seed, appStream).oneIn(logsPerApp) {
		g.chooseApp(o)
		return &g.Scenario
	}
	if g.Protocol == Members || g.Protocol == Log && o.Protocol == "" && newRandom(seed, membersStream).oneIn(logsPerMembers) {
		g.chooseMembers(o)
		return &g.Scenario
	}
	hasReads := g.Protocol == Reads || g.Protocol == Log && o.Protocol == "" && seed%logsPerReads == 0
	if hasReads {
		g.Protocol = Log
	}
	g.group.N = cmp.Or(o.N, g.size(3*o.leastFaulty()+1))
	g.Pipeline, g.BatchSize = pick(g.random, 1, 1, 2, 2, 3, 8), pick(g.random, 1, 16, 1<<10)
	g.Delay = pick[time.Duration](g.random, 1, 5, 20, 20, 60) * time.Millisecond
	g.span = g.Delay * pick[time.Duration](g.random, 2, 8, 20, 40)
	if !g.random.oneIn(5) {
		g.Timely = g.span
	}
	g.chooseFaulty(o, g.behaviors(hasReads))

	if g.suitsAttack() && o.Behavior == faulty.Correct && g.random.oneIn(8) {
		g.chooseAttack()
		return &g.Scenario
	}
	if g.random.oneIn(6) {
		g.Far.Add(g.random.IntN(g.group.N))
		g.Distance = g.random.upTo(4 * g.Delay)
	}
	if g.Protocol == Log {
		g.chooseTransactions()
		g.chooseLimits()
		g.chooseHosts()
	} else {
		g.chooseProposals(pick(g.random, 0, g.Delay, g.span))
	}
	g.chooseOutages()
	if g.chooseRot(); hasReads {
		g.chooseReads()
	}
	return &g.Scenario
}

func (g *generator) lockstep(o Options) {
	if g.Protocol = cmp.Or(o.Protocol, Log); g.Protocol == Reads || g.Protocol == App || g.Protocol == Members {
		g.Protocol, g.Snapshots = Log, g.Protocol == App
	}
	g.group.N = cmp.Or(o.N, max(4, 3*o.leastFaulty()+1))
	g.Members = faulty.First(g.group.N, o.leastFaulty(), cmp.Or(o.Behavior, faulty.Mute))
	g.Pipeline, g.BatchSize, g.Delay = 8, 1<<10, lockstepDelay
	if g.Protocol != Log {
		g.chooseProposals(0)
		return
	}
	for wave := 1; wave <= waves; wave++ {
		for k := range g.Members {
			g.Inputs = append(g.Inputs, Input{time.Duration(wave) * waveInterval, k, []string{fmt.Sprintf("tx%d.%d", k, wave)}})
		}
	}
	if o.Protocol == Members {
		g.lockstepChange()
	}
}

func (g *generator) size(least int) int {
	if least >= len(sizeWeights) {
		return least
	}
	total := 0
	for _, weight := range sizeWeights[least:] {
		total += weight
	}
	n := least
	for roll := g.random.IntN(total); roll >= sizeWeights[n]; n++ {
		roll -= sizeWeights[n]
	}
	return n
}

func (g *generator) behaviors(hasReads bool) []faulty.Behavior {
	behaviors := append(faulty.Behaviors(), faulty.Coalition, faulty.Equivocate, faulty.Twins, faulty.Splitting, faulty.Censoring, faulty.Holding)
	if g.Protocol == Log {
		behaviors = append(behaviors, faulty.FalseHeight, faulty.WrongBlocks, faulty.SlowBlocks, faulty.Greedy, faulty.Starving,
			faulty.Junk, faulty.EmptyBlocks, faulty.UnaskedBlocks, faulty.Evicting, faulty.Loose)
	}
	if hasReads {
		behaviors = append(behaviors, slices.Repeat([]faulty.Behavior{faulty.FalseWitness}, len(behaviors))...)
	}
	return behaviors
}

func (g *generator) chooseFaulty(o Options, behaviors []faulty.Behavior) {
	n, t := g.group.N, g.group.T()
	members := g.random.Perm(n)[:max(pick(g.random, t, t, t, g.random.IntN(t+1), 0), o.leastFaulty())]
	if o.Faulty != nil {
		members = make([]int, *o.Faulty)
		for k := range members {
			members[k] = k
		}
	}
	g.Members = make([]faulty.Behavior, n)
	behavior, mixed := pick(g.random, behaviors...), g.random.oneIn(4)
	for _, k := range members {
		g.Members[k] = cmp.Or(o.Behavior, behavior)
		if mixed {
			behavior = pick(g.random, behaviors...)
		}
	}
}

func (s *Scenario) correct() (members []int) {
	for k := range s.Members {
		if s.isCorrect(k) {
			members = append(members, k)
		}
	}
	return members
}

func (g *generator) suitsAttack() bool {
	t := g.group.T()
	return g.Protocol == Binary && g.Schedule == Adversarial && t > 0 && g.group.N == 3*t+1 && len(g.correct()) == 2*t+1
}

// chooseAttack picks an attack, and the proposals that it starts from.
func (g *generator) chooseAttack() {
	g.Attack = Split
	zeros := g.group.OneCorrect()
	if g.group.N == 4 && g.random.oneIn(4) {
		g.Attack, zeros, g.Timely = Strand, 1, strandDelays*g.Delay
	}
	for _, k := range g.random.Perm(g.group.N) {
		if !g.isCorrect(k) {
			g.Members[k] = faulty.Mute
			continue
		}
		bit := "1"
		if zeros--; zeros >= 0 {
			bit = "0"
		}
		g.Inputs = append(g.Inputs, Input{linksUp * g.Delay, k, []string{bit}})
	}
}

// linksUp is a number of message delays after which the members have greeted each other.
const linksUp = 2

func (g *generator) chooseOutages() {
	if g.Timely == 0 {
		return
	}
	kinds := []OutageKind{Partition, OneWay, Disconnect, Disconnect, Pause}
	if g.random.oneIn(2) {
		kinds = append(kinds, Kill, PowerFailure, PowerFailure, PowerFailure, PowerFailure)
	}
	correct := g.correct()
	for range g.random.IntN(5) {
		m := Outage{Kind: pick(g.random, kinds...), At: g.busyMoment()}
		m.For = g.random.upTo(g.span-m.At) >> g.random.IntN(3)
		for _, i := range g.random.Perm(len(correct))[:pick(g.random, 1, 1, 1+g.random.IntN(len(correct)), len(correct))] {
			m.Members.Add(correct[i])
		}
		g.Outages = append(g.Outages, m)
	}
	// A member that has lost its disk counts as faulty, and only the log has a fence.
	if g.Protocol == Log && len(correct) > g.group.Quorum() && g.random.oneIn(4) {
		m := Outage{Kind: DiskLoss, At: g.busyMoment()}
		m.For = g.random.upTo(g.span - m.At)
		m.Members.Add(pick(g.random, correct...))
		g.Outages = append(g.Outages, m)
	}
}

// busyMoment is a time within the span, most often soon after an input.
func (g *generator) busyMoment() time.Duration {
	at := pick(g.random, g.Inputs...).At + g.random.upTo(8*g.Delay)>>g.random.IntN(4)
	if at > g.span || g.random.oneIn(4) {
		return g.random.upTo(g.span)
	}
	return at
}

// chooseProposals has every member propose, within some time of each other.
func (g *generator) chooseProposals(spread time.Duration) {
	values := []string{"0", "1"}
	if !g.Protocol.isBinary() {
		values = []string{"red", "blue", "green"}
	}
	unanimous, common := g.random.oneIn(4), pick(g.random, values...)
	for k := range g.Members {
		value := pick(g.random, values...)
		switch {
		case g.isCorrect(k) && unanimous:
			value = common
		case !g.isCorrect(k) && !g.Protocol.isBinary():
			value = pick(g.random, value, "black", "black", "!invalid")
		}
		g.Inputs = append(g.Inputs, Input{linksUp*g.Delay + g.random.upTo(spread), k, []string{value}})
	}
}

func (g *generator) chooseTransactions() {
	keysGiven := make([]int, g.group.N)
	busy := g.random.IntN(g.group.N)
	for i := range 1 + g.random.IntN(max(40/g.group.N, 2)) {
		in := Input{At: g.random.upTo(g.span + g.Delay), Member: pick(g.random, busy, g.random.IntN(g.group.N))}
		for j := range pick(g.random, 1, 1, 2, 3) {
			tx := fmt.Sprintf("tx%d.%d", i, j)
			switch {
			case g.random.oneIn(5):
				keysGiven[in.Member]++
				number := keysGiven[in.Member]
				// After a crash, the checker could not tell a retry from the first try.
				if g.Timely == 0 {
					number = 1 + g.random.IntN(number)
				}
				tx = fmt.Sprint("key", number)
			case !g.isCorrect(in.Member) && g.random.oneIn(8), g.Members[in.Member] == faulty.Loose && g.random.oneIn(2):
				tx = "!" + tx
			case g.random.oneIn(8):
				tx = "slow" + tx
			}
			in.Values = append(in.Values, tx)
		}
		g.Inputs = append(g.Inputs, in)
	}
	slices.SortStableFunc(g.Inputs, func(a, b Input) int { return cmp.Compare(a.At, b.At) })
}

// idleTime is how long a run goes on to count the empty blocks that a member can cause.
const idleTime = 3 * time.Second

// chooseLimits often makes the limits so small that a few transactions reach them.
func (g *generator) chooseLimits() {
	if slices.Contains(g.Members, faulty.EmptyBlocks) || slices.Contains(g.Members, faulty.Loose) {
		g.Until = g.span + idleTime
	}
	if slices.Contains(g.Members, faulty.Evicting) || g.random.oneIn(8) {
		g.KeyHorizon = g.group.N * pick(g.random, 1, 2)
	}
	if g.random.oneIn(2) {
		return
	}
	g.MaxTx = pick(g.random, 256, 2<<10, 8<<10)
	g.BatchSize = g.MaxTx * pick(g.random, 1, 4, 8) / 4
	g.Share = g.BatchSize * pick(g.random, 1, 2, 8)
	for _, in := range g.Inputs {
		for i, tx := range in.Values {
			if !isKeyed(tx) {
				in.Values[i] = sized(tx, g.MaxTx>>g.random.IntN(4))
			}
		}
	}
	if g.random.oneIn(4) {
		g.Loads = []Load{{Member: g.random.IntN(g.group.N), Until: g.span, Every: g.span / 16, Size: g.MaxTx, Backlog: 2 * g.Share}}
	}
}

// chooseHosts makes each resource scarce at no correct member, at one or at all.
func (g *generator) chooseHosts() {
	g.Hosts = make(map[int]Host)
	n, correct := g.group.N, g.correct()
	for _, limit := range []func(*Host){
		func(h *Host) { // its largest broadcast takes some delays
			h.Uplink = n * max(g.maxTx(), n*instanceBytes) * int(time.Second/g.Delay) / pick(g.random, 1, 4, 16)
		},
		func(h *Host) { h.Valid, h.SlowValid = g.random.upTo(g.Delay), g.random.upTo(32*g.Delay) },
		func(h *Host) { h.Sync = g.random.upTo(2 * g.Delay) },
		func(h *Host) { h.Apply = g.random.upTo(16 * g.Delay) },
	} {
		for _, k := range pick(g.random, nil, nil, nil, nil, []int{pick(g.random, correct...)}, correct) {
			h := g.Hosts[k]
			limit(&h)
			g.Hosts[k] = h
		}
	}
}
