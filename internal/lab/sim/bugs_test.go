package sim

import "github.com/dbft/dbft/internal/lab/faulty"

// mutant is a change to the production code, which exists only in a build overlay.
type mutant struct {
	name  string
	edits []edit
	// Within so many seeds from 1 on, a run with these options must violate a
	// property, unless the change is harmless.
	options  Options
	seeds    int
	harmless bool
}

// edit replaces the one occurrence of some text in the product, whichever file has it.
type edit struct{ old, new string }

var (
	binaryOf4 = Options{Protocol: Binary, Schedule: Adversarial, N: 4}
	logOf4    = Options{Protocol: Log, N: 4}
)

var mutants = []mutant{
	{name: "echo-quorum-2t+1", options: Options{Protocol: Quorum, N: 5}, seeds: 2000, edits: []edit{
		{"return (g.N+g.T())/2 + 1", "return 2*g.T() + 1"},
	}},
	{name: "delivery-on-t+1-readies", options: Options{Protocol: First, Schedule: Adversarial, N: 4}, seeds: 2000, edits: []edit{
		{".Len() >= g.MostlyCorrect()", ".Len() >= g.OneCorrect()"},
		{" || r.readies.of(d).Len() >= g.OneCorrect())", ")"},
	}},
	{name: "one-holder-asked", seeds: 2000, edits: []edit{
		{"r.wait(fetchRetry, out)", "r.mayFetch = false"},
	}},
	{name: "sender-counted-twice", options: binaryOf4, seeds: 1000, edits: []edit{
		{"b.senders[v].Add(from)", "if !b.senders[v].Add(from) { b.senders[v].Add(from + MaxMembers/2) }"},
	}},
	{name: "aux-outside-bin-values", options: binaryOf4, seeds: 1000, edits: []edit{
		{"if values&^r.binValues != 0 {", "if false {"},
	}},
	{name: "parity-ignored", options: binaryOf4, seeds: 1000, edits: []edit{
		{"if v == parity && b.decidedIn == 0 {", "if b.decidedIn == 0 {"},
	}},
	{name: "silent-once-decided", options: binaryOf4, seeds: 1000, edits: []edit{
		{"b.waiting = forDissent", "b.waiting = halted"},
	}},
	{name: "no-echo-after-halt", options: binaryOf4, seeds: 1000, edits: []edit{
		{"b.decidedIn == b.current-2:", "b.decidedIn == b.current-2: out.Reached = -1"},
		{"type member struct {", "type member struct { halted bool"},
		{"r.finishRun(c)", `r.finishRun(c)
			if out.Reached < 0 { s.instances[k].halted, out.Reached = true, 0 }
			if t.Role == machine.BV && s.instances[k].halted { return }`},
	}},
	{name: "no-coordinator", options: binaryOf4, seeds: 1000, edits: []edit{
		{"b.coordinate(r, out)", ""},
	}},
	{name: "no-timeout-growth", options: binaryOf4, seeds: 1000, edits: []edit{
		{"return steps * steps * timeoutUnit", "return min(steps, 1) * timeoutUnit"},
	}},
	{name: "no-valid-check", seeds: 1000, edits: []edit{
		{"(valid == nil || valid(data))", "true"},
	}},
	{name: "first-rule-for-quorum", seeds: 2000, edits: []edit{
		{"reduction.New(r.group, reduction.Quorum)", "reduction.New(r.group, reduction.First)"},
	}},
	{name: "retiring-too-early", options: logOf4, seeds: 1000, edits: []edit{
		{"min(r.log.stable, r.slowestLinked())", "r.height()"},
	}},
	{name: "one-voucher-trusted", options: Options{Protocol: Log, N: 4, Behavior: faulty.FalseHeight}, seeds: 1000, edits: []edit{
		{"vouchers.Len() >= r.group.OneCorrect()", "true"},
	}},
	{name: "no-resend-when-window-moves", options: logOf4, seeds: 5000, edits: []edit{
		{"oldLimit := p.height + 2*r.w", "oldLimit := height + 2*r.w"},
	}},
	{name: "no-resend-on-new-connection", seeds: 1000, edits: []edit{
		{"r.resend(s, k, 0)\n\t\t\tif s.id.Lane", "if s.id.Lane"},
	}},
	{name: "no-round-window", options: Options{Behavior: faulty.Flood, N: 4}, seeds: 100, edits: []edit{
		{"m.Round > s.reach[r.group.Self]+RoundWindow", "false"},
	}},
	{name: "aux-forgotten-in-a-crash", seeds: 1000, edits: []edit{
		{"Binary) Recall(vote Vote, out *Output) { b.Receive(b.group.Self, vote, out) }", "Binary) Recall(Vote, *Output) {}"},
	}},
	{name: "no-proposal-below-the-last-journalled", options: Options{Protocol: Log, N: 2}, seeds: 10_000, edits: []edit{
		{"h > r.log.proposed", "h > max(r.log.proposed, r.log.inherited)"},
	}},
	{name: "no-fence-after-disk-loss", options: logOf4, seeds: 1000, edits: []edit{
		{"r.marks.Fence = store.FenceUnknown", ""},
	}},
	{name: "batch-out-of-turn", options: logOf4, seeds: 1000, edits: []edit{
		{" && b.First == s.next[k]", ""},
	}},
	{name: "keys-forgotten-in-a-crash", options: logOf4, seeds: 5000, edits: []edit{
		{"s.keys.remember(b.header, b.keys)", "_ = b"},
	}},

	// The control. It also takes short runs to the edge of every window and buffer.
	{name: "tight-windows", harmless: true, seeds: 5000, edits: []edit{
		{"RoundWindow = 8", "RoundWindow = 1"},
		{"VouchWindow = 512", "VouchWindow = 3"},
		{"MaxUnappliedBlocks = 512", "MaxUnappliedBlocks = 8"},
		{"r.catchUp.buffered < maxFetchedBytes", "r.catchUp.buffered < 1"},
	}},
}
