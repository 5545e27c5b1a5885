package sim

import (
	"cmp"
	"slices"
	"time"

	"github.com/dbft/dbft/internal/lab/faulty"
)

const (
	appStream = rotStream + 1
	// logsPerApp says how many mixed seeds of the log there are for each with snapshots, which takes far longer.
	logsPerApp = 32
	// A client gives so many transactions until the network is timely, and then as many again.
	txsPerSpan = 32
)

// chooseApp makes a chain that is several times as long as what the members keep of it.
func (g *generator) chooseApp(o Options) {
	g.Protocol, g.Snapshots = Log, true
	g.group.N = cmp.Or(o.N, max(pick(g.random, 4, 4, 4, 4, 4, 4, 5, 7, 1+g.random.IntN(6)), 3*o.leastFaulty()+1))
	g.Pipeline, g.Delay = pick(g.random, 1, 1, 2, 3, 8), pick[time.Duration](g.random, 5, 20, 60)*time.Millisecond
	g.span = g.Delay * txsPerSpan * pick[time.Duration](g.random, 2, 4, 8)
	g.Timely = g.span
	g.chooseFaulty(o, []faulty.Behavior{
		faulty.FalseOffers, faulty.FalseOffers, faulty.FalseOffers, faulty.Diverging, faulty.Diverging, faulty.Hoarding, faulty.FalseGone, faulty.FalseWitness,
		faulty.WrongBlocks, faulty.SlowBlocks, faulty.FalseHeight, faulty.Mute, faulty.Twins, faulty.Equivocate,
	})
	g.chooseTransactions()
	if g.random.oneIn(4) {
		g.KeyHorizon = g.group.N * pick(g.random, 1, 2)
	}
	g.MaxTx = pick(g.random, 2<<10, 4<<10)
	g.BatchSize, g.StateSize = g.MaxTx, chunkSize+g.random.IntN(4*chunkSize)
	g.chooseHosts()
	g.chooseOutages()
	for i := range g.Outages {
		g.Outages[i].For /= 8
	}
	g.chooseKeeping()

	correct := g.correct()
	laggard := pick(g.random, correct...)
	client := pick(g.random, correct...)
	if client == laggard {
		client = pick(g.random, correct...)
	}
	g.Loads = []Load{{Member: client, Until: 2 * g.span, Every: g.span / txsPerSpan, Size: g.MaxTx, Backlog: 8 * g.MaxTx}}
	g.chooseTroubles(laggard)
	if g.StateHashes = g.random.oneIn(2); g.random.oneIn(4) {
		g.chooseReads()
	}
}

// chooseKeeping gives the members their applications, and says what they keep.
func (g *generator) chooseKeeping() {
	hasApp, noDirOneIn := !g.random.oneIn(4), pick(g.random, 1, 4, 4, 1000, 1000, 1000, 1000, 1000)
	retain := pick(g.random, 1, 4, 16) << 10
	for k := range g.Members {
		h := g.Hosts[k]
		if h.Apply /= 4; g.Members[k] == faulty.Diverging && g.random.oneIn(2) {
			h.Apply = 4 * g.Delay // so that the others' hashes come before its own
		}
		h.Retain = pick(g.random, retain, retain, retain, retain, 4*retain, 0)
		if h.Write, h.Restore = g.random.upTo(g.span)>>(2+g.random.IntN(6)), g.random.upTo(g.span)>>(1+g.random.IntN(6)); hasApp {
			h.App = pick(g.random, MemoryApp, StoredApp)
		}
		if h.NoDir = g.random.oneIn(noDirOneIn); h.NoDir {
			h.Sync, h.Retain = 0, cmp.Or(h.Retain, retain)
		}
		g.Hosts[k] = h
	}
}

// chooseTroubles keeps one member away for long, and spoils some disks.
func (g *generator) chooseTroubles(laggard int) {
	correct := g.correct()
	add := func(kind OutageKind, member int, at, length time.Duration) {
		m := Outage{Kind: kind, At: at, For: length}
		m.Members.Add(member)
		g.Outages = append(g.Outages, m)
	}
	canLoseData := func() bool { return len(correct) > g.group.Quorum() && !g.losesDisk() }
	kind := pick(g.random, Disconnect, Disconnect, Partition, Kill, PowerFailure)
	if canLoseData() && g.random.oneIn(2) {
		kind = DiskLoss
	}
	at := g.random.upTo(g.span / 3)
	g.Inputs = append(g.Inputs, Input{max(at-g.random.upTo(4*g.Delay), 0), laggard, []string{"last"}}) // for a jump to pass over
	length := g.span/3 + g.random.upTo(g.span/3)
	if add(kind, laggard, at, length); g.random.oneIn(3) {
		g.Silence = at + length
		add(Kill, pick(g.random, correct...), g.Silence, g.Delay) // it forgets the hashes of what it has pruned
	}
	if canLoseData() && g.random.oneIn(2) {
		add(ShelfRot, pick(g.random, correct...), g.random.upTo(g.span), 0)
	}
	if g.random.oneIn(4) {
		at := g.random.upTo(g.span)
		add(FullDisk, pick(g.random, laggard, pick(g.random, correct...)), at, g.random.upTo(min(g.span-at, g.span/4)))
	}
	for _, k := range pick(g.random, nil, []int{laggard}, []int{laggard}, []int{pick(g.random, correct...)}) {
		h := g.Hosts[k]
		h.Fragile = !h.NoDir
		g.Hosts[k] = h
	}
	// A member without a folder loses its votes whenever it stops.
	for i, m := range g.Outages {
		for k := range m.Members.All() {
			if g.Hosts[k].NoDir && m.Kind.needsDisk() && m.Kind != DiskLoss {
				g.Outages[i].Members.Remove(k)
			}
		}
	}
	g.Outages = slices.DeleteFunc(g.Outages, func(m Outage) bool { return m.Members.Len() == 0 })
}
