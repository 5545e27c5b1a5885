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
	dice  dice
	group instance.Group
	span  time.Duration // in which inputs and mishaps start
}

// Scenario returns the scenario of a seed. The options have passed [Options.Check].
func (o Options) Scenario(seed uint64) *Scenario {
	g := &generator{dice: newDice(seed, scenarioStream)}
	g.Seed = seed
	g.Schedule = cmp.Or(o.Schedule, pick(g.dice, Random, Adversarial))
	if g.Schedule == Lockstep {
		g.lockstep(o)
		return &g.Scenario
	}
	g.Protocol = cmp.Or(o.Protocol, pick(g.dice, Binary, Binary, Binary, Quorum, Quorum, First, Log, Log, Log))
	g.group.N = cmp.Or(o.N, g.size(3*o.leastFaulty()+1))
	g.Pipeline, g.BatchSize = pick(g.dice, 1, 1, 2, 2, 3, 8), pick(g.dice, 1, 16, 1<<10)
	g.Delay = pick[time.Duration](g.dice, 1, 5, 20, 20, 60) * time.Millisecond
	g.span = g.Delay * pick[time.Duration](g.dice, 2, 8, 20, 40)
	if !g.dice.oneIn(5) {
		g.Timely = g.span
	}
	g.chooseFaulty(o)

	if g.suitsPlot() && o.Behavior == faulty.Correct && g.dice.oneIn(8) {
		g.choosePlot()
		return &g.Scenario
	}
	if g.dice.oneIn(6) {
		g.Far.Add(g.dice.IntN(g.group.N))
		g.Distance = g.dice.upTo(4 * g.Delay)
	}
	if g.Protocol == Log {
		g.chooseTransactions()
	} else {
		g.chooseProposals(pick(g.dice, 0, g.Delay, g.span))
	}
	g.chooseMishaps()
	return &g.Scenario
}

func (g *generator) lockstep(o Options) {
	g.Protocol = cmp.Or(o.Protocol, Log)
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
	for roll := g.dice.IntN(total); roll >= sizeWeights[n]; n++ {
		roll -= sizeWeights[n]
	}
	return n
}

func (g *generator) chooseFaulty(o Options) {
	n, t := g.group.N, g.group.T()
	members := g.dice.Perm(n)[:max(pick(g.dice, t, t, t, g.dice.IntN(t+1), 0), o.leastFaulty())]
	if o.Faulty != nil {
		members = make([]int, *o.Faulty)
		for k := range members {
			members[k] = k
		}
	}
	behaviors := append(faulty.Behaviors(), faulty.Coalition, faulty.Equivocate, faulty.Twins)
	if g.Protocol == Log {
		behaviors = append(behaviors, faulty.FalseHeight, faulty.WrongBlocks, faulty.SlowBlocks, faulty.Greedy, faulty.Starving)
	}
	g.Members = make([]faulty.Behavior, n)
	behavior, motley := pick(g.dice, behaviors...), g.dice.oneIn(4)
	for _, k := range members {
		g.Members[k] = cmp.Or(o.Behavior, behavior)
		if motley {
			behavior = pick(g.dice, behaviors...)
		}
	}
}

func (g *generator) correct() (members []int) {
	for k := range g.Members {
		if g.isCorrect(k) {
			members = append(members, k)
		}
	}
	return members
}

func (g *generator) suitsPlot() bool {
	t := g.group.T()
	return g.Protocol == Binary && g.Schedule == Adversarial && t > 0 && g.group.N == 3*t+1 && len(g.correct()) == 2*t+1
}

// choosePlot picks a plot, and the proposals that it starts from.
func (g *generator) choosePlot() {
	g.Plot = Split
	zeros := g.group.OneCorrect()
	if g.group.N == 4 && g.dice.oneIn(4) {
		g.Plot, zeros, g.Timely = Strand, 1, strandDelays*g.Delay
	}
	for _, k := range g.dice.Perm(g.group.N) {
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

func (g *generator) chooseMishaps() {
	if g.Timely == 0 {
		return
	}
	kinds := []MishapKind{Partition, OneWay, Disconnect, Disconnect, Pause}
	if g.dice.oneIn(2) {
		kinds = append(kinds, Kill, PowerFailure, PowerFailure, PowerFailure, PowerFailure)
	}
	correct := g.correct()
	for range g.dice.IntN(5) {
		m := Mishap{Kind: pick(g.dice, kinds...), At: g.busyMoment()}
		m.For = g.dice.upTo(g.span-m.At) >> g.dice.IntN(3)
		for _, i := range g.dice.Perm(len(correct))[:pick(g.dice, 1, 1, 1+g.dice.IntN(len(correct)), len(correct))] {
			m.Members.Add(correct[i])
		}
		g.Mishaps = append(g.Mishaps, m)
	}
	// A member that has lost its disk counts as faulty, and only the log has a fence.
	if g.Protocol == Log && len(correct) > g.group.Quorum() && g.dice.oneIn(4) {
		m := Mishap{Kind: DiskLoss, At: g.busyMoment()}
		m.For = g.dice.upTo(g.span - m.At)
		m.Members.Add(pick(g.dice, correct...))
		g.Mishaps = append(g.Mishaps, m)
	}
}

// busyMoment is a time within the span, most often soon after an input.
func (g *generator) busyMoment() time.Duration {
	at := pick(g.dice, g.Inputs...).At + g.dice.upTo(8*g.Delay)>>g.dice.IntN(4)
	if at > g.span || g.dice.oneIn(4) {
		return g.dice.upTo(g.span)
	}
	return at
}

// chooseProposals has every member propose, within some time of each other.
func (g *generator) chooseProposals(spread time.Duration) {
	values := []string{"0", "1"}
	if g.Protocol != Binary {
		values = []string{"red", "blue", "green"}
	}
	unanimous, common := g.dice.oneIn(4), pick(g.dice, values...)
	for k := range g.Members {
		value := pick(g.dice, values...)
		switch {
		case g.isCorrect(k) && unanimous:
			value = common
		case !g.isCorrect(k) && g.Protocol != Binary:
			value = pick(g.dice, value, "black", "black", "!invalid")
		}
		g.Inputs = append(g.Inputs, Input{linksUp*g.Delay + g.dice.upTo(spread), k, []string{value}})
	}
}

func (g *generator) chooseTransactions() {
	keysGiven := make([]int, g.group.N)
	busy := g.dice.IntN(g.group.N)
	for i := range 1 + g.dice.IntN(max(40/g.group.N, 2)) {
		in := Input{At: g.dice.upTo(g.span + g.Delay), Member: pick(g.dice, busy, g.dice.IntN(g.group.N))}
		for j := range pick(g.dice, 1, 1, 2, 3) {
			tx := fmt.Sprintf("tx%d.%d", i, j)
			switch {
			case g.dice.oneIn(5):
				keysGiven[in.Member]++
				tx = fmt.Sprintf("key%d", keysGiven[in.Member])
			case !g.isCorrect(in.Member) && g.dice.oneIn(8):
				tx = "!" + tx
			}
			in.Values = append(in.Values, tx)
		}
		g.Inputs = append(g.Inputs, in)
	}
	slices.SortStableFunc(g.Inputs, func(a, b Input) int { return cmp.Compare(a.At, b.At) })
}
