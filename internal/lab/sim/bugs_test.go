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
	// Or else this test, of the simulator, the replica or the chain, must fail. It is for the
	// rules of pace and cost, which short random runs do not reach.
	test string
}

// edit replaces the one occurrence of some text in the product, whichever file has it.
type edit struct{ old, new string }

var (
	binaryOf4  = Options{Protocol: Binary, Schedule: Adversarial, N: 4}
	logOf4     = Options{Protocol: Log, N: 4}
	readsOf4   = Options{Protocol: Reads, N: 4}
	appOf4     = Options{Protocol: App, N: 4}
	changes    = Options{Protocol: Members}
	changesOf4 = Options{Protocol: Members, N: 4}
)

func (o Options) with(b faulty.Behavior) Options {
	o.Behavior = b
	return o
}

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
		{"ss.machines.finish(h)", `ss.machines.finish(h)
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
		{"reduction.New(ss.group, reduction.Quorum)", "reduction.New(ss.group, reduction.First)"},
	}},
	{name: "retiring-too-early", options: logOf4, seeds: 1000, edits: []edit{
		{"min(r.peers.stable, slowest, r.height())", "max(r.height(), min(slowest, 0))"},
	}},
	{name: "one-voucher-trusted", options: Options{Protocol: Log, N: 4, Behavior: faulty.FalseHeight}, seeds: 1000, edits: []edit{
		{"vouchers.Len() >= c.peers.OneCorrect()", "true"},
	}},
	{name: "no-resend-when-window-moves", options: logOf4, seeds: 30000, edits: []edit{
		{"max(before+2*r.w, r.floor())", "max(standing.Height+2*r.w, r.floor())"},
	}},
	{name: "no-resend-on-new-connection", seeds: 1000, edits: []edit{
		{"func(s *slot) { r.slots.resend(s, k, 0) }", "func(*slot) {}"},
	}},
	{name: "no-round-window", options: Options{Behavior: faulty.Flood, N: 4}, seeds: 100, edits: []edit{
		{"m.Round > s.reach[ss.group.Self]+RoundWindow", "false"},
	}},
	{name: "aux-forgotten-in-a-crash", seeds: 1000, edits: []edit{
		{"Binary) Recall(vote Vote, out *Output) { b.Receive(b.group.Self, vote, out) }", "Binary) Recall(Vote, *Output) {}"},
	}},
	{name: "no-proposal-below-the-last-journalled", test: "RestartedMemberProposesBelow", edits: []edit{
		{"if !s.proposed && !r.isOver(h)", "if next := r.at(h + 1); (next == nil || !next.proposed) && !s.proposed && !r.isOver(h)"},
	}},
	{name: "no-fence-after-disk-loss", options: logOf4, seeds: 1000, edits: []edit{
		{"r.marks.Fence = store.FenceUnknown", ""},
	}},
	{name: "format-1-batch-out-of-turn", test: "Format1Blocks", edits: []edit{
		{" && old.first == s.txs[k]", ""},
	}},
	{name: "keys-forgotten-in-a-crash", options: logOf4, seeds: 5000, edits: []edit{
		{"s.keys.enterStored(walk.newestFirst)", "s.keys.enterStored(nil)"},
	}},

	// The streams of batches.
	{name: "echo-before-valid", options: Options{Protocol: Log, N: 4, Behavior: faulty.Loose}, seeds: 200, edits: []edit{
		{"case b.state == valid || b.holds(b.ready):", "case true:"},
	}},
	{name: "echo-again-after-disk-loss", test: "EchoesNoNumberThatWasOpenAtItsFence", edits: []edit{
		{"case !b.closes() && ss.mayHaveEchoed(b.member, b.number):", "case false:"},
	}},
	{name: "own-numbers-reused-after-disk-loss", options: logOf4, seeds: 5000, edits: []edit{
		{"ss.marks.Forgotten = ss.history.head().Next", "if true { return }"},
	}},
	{name: "own-batches-forgotten-in-a-crash", options: logOf4, seeds: 2000, edits: []edit{
		{"r.sender.recall(m.Slot.Number, m.Payload)", ""},
	}},
	{name: "not-sent-again-after-a-closing", test: "RefusedSubmissionFailsOnly", edits: []edit{
		{"s.batches, s.closing = nil, false", "s.batches = nil"},
	}},
	{name: "one-refusal-is-believed", test: "RefusedSubmissionFailsOnly", edits: []edit{
		{"b.refusers.Len() >= s.group.OneCorrect()", "b.refusers.Len() > 0"},
	}},
	{name: "closed-generation-commits", test: "ClosedGenerationNeverCommits", edits: []edit{
		{"s.next[k] = Closing(s.next[k]) + 1", "_ = k"},
	}},
	{name: "no-votes-when-a-stream's-window-moves", options: logOf4, seeds: 1000, edits: []edit{
		{"if b.current == ss.peers.voters {", "if b.current.Len() > 0 {"},
	}},
	{name: "no-fetch-of-batches", options: logOf4, seeds: 1000, edits: []edit{
		{"if ss.awaitFetch(b); ss.clock.now < ss.fetchTime(b) {", "if true {"},
	}},
	{name: "slot-forgotten-alone", test: "OneMemberThatIsAhead", edits: []edit{
		{" && l.slots[0].id.Number < l.closed", ""},
	}},
	{name: "awaited-slot-passed", test: "MoreCallsAtOnce", edits: []edit{
		{"limit = l.slots[i].id.Number", "_ = i"},
	}},
	{name: "retired-on-a-liars-word", test: "MoreCallsAtOnce", edits: []edit{
		{"l.passedBy(a.group.OneCorrect())", "l.passedBy(1)"},
		{"l.absentFrom(s, a.group.Self) >= a.group.OneCorrect()", "l.absentFrom(s, a.group.Self) >= 1"},
	}},
	{name: "retired-not-told-again", test: "PassedSlotIsServed", edits: []edit{
		{"a.lanes[i].told.Remove(k)", "_ = i"},
	}},
	{name: "fenced-peers-set-the-fence", test: "MembersThatHaveLostTheirDataDoNotSetEachOthersFence", edits: []edit{
		{"!p.said.Fenced && !p.said.Blank && p.said.Era == era", "p.said.Era == era"},
	}},
	{name: "restore-on-one-members-word", test: "RestoreIsAdvisedOnlyOnTheWordOfMoreThanT", edits: []edit{
		{"stranded.Len() > r.group.T()", "stranded.Len() > 0"},
	}},
	{name: "fenced-on-one-members-word", test: "OlderCopyOfAFolderRejoinsOnTheWordOfMoreThanT", edits: []edit{
		{"ps.witnesses.Len() < r.group.OneCorrect()", "false"},
	}},
	{name: "second-restore-unnoticed", test: "VotesCountOnlyWithinAnEra", edits: []edit{
		{"return known != 0 && present != known", "return false && present != known"},
	}},
	{name: "other-chain-adopted", test: "BlockOfAnotherChainIsNotAdopted", edits: []edit{
		{"header.Parent != r.history.head().Hash", "false"},
	}},
	{name: "repair-takes-any-batch", test: "RepairPassesLiars", edits: []edit{
		{"m.Index >= len(b.batches) || m.Digest != b.header.Parts[m.Index].Digest:\n\t\treturn false", "m.Index >= len(b.batches):\n\t\treturn false"},
	}},
	{name: "echo-again-after-lost-payload", test: "EchoWhosePayloadIsLost", edits: []edit{
		{"case b.lost != nil && !b.holds(b.lost):", "case false:"},
	}},
	{name: "lost-batch-keeps-its-generation", test: "OwnBatchThatIsLost", edits: []edit{
		{"if b.payload == nil && !b.delivered {", "if false {"},
	}},
	{name: "late-proposal-fetches-large-batches", test: "BatchOnALaggingLink", edits: []edit{
		{"isUrgent := b.named || b.timeUntil(b.agreedAt) <= ss.pace.quick()", "isUrgent := true"},
	}},
	{name: "retired-not-stored", test: "RememberWhatTheyHavePassed/binary", edits: []edit{
		{"append(a.journal, retired)", "a.journal"},
	}},
	{name: "fetch-without-a-reason", test: "TargetUplinksCarryPayload/20Mbit", edits: []edit{
		{"case b.askedAt != 0, b.skipped,", "case true, b.askedAt != 0, b.skipped,"},
	}},
	{name: "a-queue-is-taken-for-silence", test: "SlowAnswersAreNotAskedForAgain", edits: []edit{
		{"return 3 * min(quickest,", "return 0 * min(quickest,"},
	}},
	{name: "no-share", test: "EchoedInOrderAndOnlyUpToTheShare", edits: []edit{
		{"case inOrder && stored < ss.rules.Share:", "case inOrder:"},
	}},
	{name: "no-window-on-a-link", test: "SlowPeerIsSentAWindow", edits: []edit{
		{"l.sent-l.acknowledged >= ss.window(l)", "false"},
	}},
	{name: "junk-stays-in-the-block-log", test: "PayloadsThatNeverCommit", edits: []edit{
		{" && entry(d.unused, m.Index) < maxUnused", ""},
	}},
	{name: "unasked-blocks-are-taken", test: "NotAskedFor", edits: []edit{
		{"b == nil || !b.asked.Has(from) ||", "b == nil || !b.trusted ||"},
	}},

	// Proposals and heights.
	{name: "names-are-not-waited-for", options: logOf4, seeds: 1000, edits: []edit{
		{"return !valid || r.streams.meets(name, next)", "return !valid || r.streams.meets(name, next) || true"},
		{"for number, size := s.next[k], 0; number < end &&", "for number, size := s.next[k], 0; number < end && batch(k, number) != nil &&"},
		{"{ return ss.all[k].find(number).batch }", "{ if b := ss.all[k].find(number); b != nil { return b.batch }; return nil }"},
	}},
	{name: "only-own-batches-are-named", test: "MemberThatMissesEveryHeight", edits: []edit{
		{"end := r.streams.all[k].ripe", "end := r.streams.all[k].ripe; if k != r.group.Self { end = 0 }"},
	}},
	{name: "early-proposals-are-waited-for", test: "SlowValidAtTwoOwners", edits: []edit{
		{"m.verdict.Proposal.Early &&", "false &&"},
	}},
	{name: "nobody-is-excluded", test: "TargetFaultyMembersDoNotSetThePace/splitting/n=4", edits: []edit{
		{"if count >= g.OneCorrect() && g.T() > 0 {", "if count < 0 {"},
	}},
	{name: "one-complaint-excludes", test: "ExcludedOnACorrectOnesWord", edits: []edit{
		{"if count >= g.OneCorrect() && g.T() > 0 {", "if count > 0 && g.T() > 0 {"},
	}},
	{name: "exclusions-from-the-last-block", test: "ExclusionTakesEffect", edits: []edit{
		{"true, r.clock.now, r.anchor(h).Excluded", "true, r.clock.now, r.history.head().Excluded"},
	}},
	{name: "empty-blocks-without-limit", test: "TargetIdleClusterMakesFewBlocks/.*/n=4", edits: []edit{
		{"p.emptyUntil = max(p.emptyUntil, now) + emptyBlockInterval", ""},
	}},
	{name: "no-share-of-keys", test: "TargetNobodyEvicts", edits: []edit{
		{"max(r.KeyHorizon/max(r.N, r.most), 1)", "0"},
	}},
	{name: "format-1-comes-back", test: "Format1Blocks", edits: []edit{
		{"if s.Anchor().Old && !slices.ContainsFunc(accepted", "if !slices.ContainsFunc(accepted"},
	}},

	// Snapshots and pruning.
	{name: "pruning-without-a-common-snapshot", options: appOf4, seeds: 300, edits: []edit{
		{"+movedOn >= kp.group.Quorum()", "+movedOn > 0"},
	}},
	{name: "common-on-t+1-offers", options: appOf4.with(faulty.FalseOffers), seeds: 300, edits: []edit{
		{"+movedOn >= kp.group.Quorum()", "+movedOn >= kp.group.OneCorrect()"},
	}},
	{name: "pruning-past-the-application", options: appOf4, seeds: 300, edits: []edit{
		{"min(kp.common.Height, applied, kp.floor())", "min(kp.common.Height, kp.floor())"},
	}},
	{name: "slow-member-never-prunes", test: "SlowWriterPrunes", edits: []edit{
		{"movedOn++", "movedOn += 0"},
	}},
	{name: "replay-taken-for-the-chain's-pace", test: "HasCaughtUpGoesOn", edits: []edit{
		{"s.isTaking && height <= s.committed", "false"},
	}},
	{name: "snapshots-never-dropped", options: appOf4, seeds: 300, edits: []edit{
		{"if i >= oldest && (", "if true || i >= oldest && ("},
	}},
	{name: "snapshots-dropped-again-and-again", test: "DroppedOnceWhileTheChoreWaits", edits: []edit{
		{"return slices.Contains(kp.dropping, h.Height)", "return false"},
	}},
	{name: "snapshot-not-synced", options: appOf4, seeds: 300, edits: []edit{
		{"errors.Join(out.Sync(), out.Close())", "out.Close()"},
	}},
	{name: "spacing-on-a-liar's-word", options: appOf4.with(faulty.Hoarding), seeds: 300, edits: []edit{
		{"max(asked[0], spacingFloor)", "asked[0]"},
	}},
	{name: "pins-without-a-cap", test: "StaysWithinItsBoundAlsoWithAPin", edits: []edit{
		{" || bytesAfter >= r.PinnedBytes", ""},
	}},
	{name: "snapshot-pins-ignored", test: "TransferGoesOn", edits: []edit{
		{"return p.height == h.Height", "return false"},
	}},
	{name: "block-pins-ignored", test: "LaggardEndsUnderLoad", edits: []edit{
		{"r.Pinned = min(cmp.Or(r.Pinned, next), next)", "_ = next"},
	}},
	{name: "snapshot-on-t-offers", test: "OnlyALiarOffers", edits: []edit{
		{"j.keeper.offeredBy(j.group.OneCorrect(),", "j.keeper.offeredBy(j.group.T(),"},
	}},
	{name: "piece-not-checked", test: "LaggardEndsUnderLoad", edits: []edit{
		{", number > 0 && number < d.checkable() && digest != d.manifest.digest(number):", ":"},
	}},
	{name: "slow-piece-waited-for", test: "LaggardEndsUnderLoad", edits: []edit{
		{"piece, ok = number, true", "_ = number"},
	}},
	{name: "transfer-starts-afresh", test: "TransferGoesOn", edits: []edit{
		{"d := s.download.scan(s)", "d := &Download{id: o.IDs[part], here: []bool{false}}"},
	}},
	{name: "restart-drops-the-pin", test: "TransferGoesOn", edits: []edit{
		{"j.pin != 0 && j.hasCaughtUp()", "true"},
	}},
	{name: "no-hashes-after-pruned-ones", test: "LaggardGetsTheHashes", edits: []edit{
		{"end > pruned.First {", "end < 1 {"},
	}},
	{name: "jump-drops-the-keys", options: appOf4, seeds: 300, edits: []edit{
		{"walk.take(reseatRecords(base.keyRecords(), base.epoch, e))", ""},
	}},
	{name: "jump-drops-the-fence", options: appOf4, seeds: 300, edits: []edit{
		{"r.catchUp.dropUpTo(height)", "r.catchUp.dropUpTo(height); r.marks.Fence = min(r.marks.Fence, height)"},
	}},
	{name: "skipped-submission-gets-a-receipt", options: appOf4, seeds: 300, edits: []edit{
		{"submission.Err = errSkipped", "_ = errSkipped"},
	}},
	{name: "skipped-submission-sent-again", options: appOf4, seeds: 300, edits: []edit{
		{"count += uint64(s.batches[0].count)", ""},
	}},

	// Barriers, state hashes and block time.
	{name: "barrier-on-committed-heights", options: readsOf4, seeds: 2000, edits: []edit{
		{"if s.reach[r.group.Self] > 0 {", "if false {"},
	}},
	{name: "barrier-on-t+1-answers", options: readsOf4, seeds: 2000, edits: []edit{
		{"[b.peers.Quorum()-1]", "[b.peers.T()]"},
	}},
	{name: "barrier-on-all-answers", options: readsOf4, seeds: 2000, edits: []edit{
		{"[b.peers.Quorum()-1]", "[b.peers.N-1]"},
	}},
	{name: "barrier-joins-a-running-round", options: readsOf4, seeds: 2000, edits: []edit{
		{"r.barrier.isWanted = true", "if r.barrier.isRunning { return r.barrier.round }; r.barrier.isWanted = true"},
	}},
	{name: "reach-of-any-round", test: "TakeNoEarlierAnswer", edits: []edit{
		{" && m.Slot.Number == b.nonce+b.round", ""},
	}},
	{name: "fenced-member-answers", test: "FencedMemberHasNoSay", edits: []edit{
		{"r.barrier.askers.Has(k) && !r.isFenced()", "r.barrier.askers.Has(k)"},
	}},
	{name: "barrier-invites-nobody", options: readsOf4, seeds: 2000, edits: []edit{
		{"r.invite(b.needed)", ""},
	}},
	{name: "other-state-not-answered", options: appOf4.with(faulty.Diverging), seeds: 300, edits: []edit{
		{"if m.Kind == message.State {", "if false {"},
	}},
	{name: "diverged-on-t-hashes", options: appOf4.with(faulty.FalseWitness), seeds: 300, edits: []edit{
		{"case alike.Len() >= enough:", "case alike.Len() >= enough-1:"},
	}},
	{name: "diverged-state-is-offered", options: appOf4.with(faulty.Diverging), seeds: 300, edits: []edit{
		{"	r.disownApplication()\n", ""},
	}},
	{name: "time-of-the-highest-clock", options: readsOf4, seeds: 2000, edits: []edit{
		{"clocks[s.N-s.group().OneCorrect()]", "clocks[s.N-1]"},
	}},
	{name: "time-goes-back", options: readsOf4, seeds: 2000, edits: []edit{
		{"max(s.time, clocks[s.N-s.group().OneCorrect()])", "clocks[s.N-s.group().OneCorrect()]"},
	}},
	{name: "clock-judged-by-one-member", options: readsOf4, seeds: 2000, edits: []edit{
		{"half := (c.peers.N + 1) / 2", "half := 1"},
	}},

	// Changes of members.
	{name: "early-switch", options: changes, seeds: 500, edits: []edit{
		{"v.End = s.height + 2*uint64(s.Pipeline)", "v.End = s.height"},
	}},
	{name: "old-thresholds", options: changes, seeds: 1000, edits: []edit{
		{"	N, Self int\n}", "	N, Self, Was int\n}"},
		{"{ return (g.N - 1) / 3 }", "{ if g.Was > 0 { return (g.Was - 1) / 3 }; return (g.N - 1) / 3 }"},
		{"	r.group = r.peers.Group\n", "	r.peers.Was = len(from.Members)\n	r.group = r.peers.Group\n"},
	}},
	{name: "reused-key", options: changes, seeds: 2000, edits: []edit{
		{"case adds && slices.Contains(e.Retired(), c.Add):", "case false:"},
	}},
	{name: "t+1-approvals-decide", options: changes, seeds: 500, edits: []edit{
		{"count >= (instance.Group{N: len(e.Members)}).Quorum()", "count >= (instance.Group{N: len(e.Members)}).OneCorrect()"},
	}},
	{name: "approvals-kept-across-epochs", test: "ApprovalOfAnEarlierEpoch", edits: []edit{
		{"	s.tip = newTip(s.N)\n", "	s.tip = newTip(s.N)\n	if s.N >= len(from.Members) { s.ballot.Approvals = old.ballot.Approvals }\n"},
	}},
	{name: "epoch-trusted-in-passing", test: "SleeperIsNotMisled", edits: []edit{
		{"r.isOutdated() && r.hasBegun(newest)", "r.isOutdated() && (r.areAhead() || r.hasBegun(newest))"},
	}},
	{name: "epoch-left-alone", options: changesOf4, seeds: 2000, edits: []edit{
		{"reached >= r.group.Quorum()", "reached >= 1"},
	}},
	{name: "no-freeze", options: changes, seeds: 2000, edits: []edit{
		{"return ss.limit != nil && id.Lane != message.LaneLog", "return false && id.Lane != message.LaneLog"},
	}},
	{name: "boundary-of-the-highest-report", options: changesOf4.with(faulty.FalseReports), seeds: 300, edits: []edit{
		{"isSettled = isSettled && reported[len(reported)-g.OneCorrect()] >= boundary[lane]", ""},
	}},
	{name: "boundary-of-the-lowest-report", options: changesOf4, seeds: 2000, edits: []edit{
		{"boundary[lane] = reported[g.Quorum()-1]", "boundary[lane] = reported[0]"},
	}},
	{name: "boundary-keeps-moving", test: "LiarCannotKeepTheBoundaryMoving", edits: []edit{
		{"max(last[lane], min(report[lane], boundary[lane]))", "max(last[lane], report[lane], boundary[lane]*0)"},
	}},
	{name: "votes-kept-across-epochs", options: changes, seeds: 1000, edits: []edit{
		{"if s.isEndedBy(&c.marks) {\n\t\ts.live = nil", "if false {\n\t\ts.live = nil"},
	}},
	{name: "votes-of-another-epoch-count", options: changes, seeds: 2000, edits: []edit{
		{"r.votes && m.Epoch == r.peers.epoch.Number", "r.votes"},
	}},
	{name: "fence-kept-across-epochs", test: "FenceOfAnEarlierEpoch", edits: []edit{
		{"if wasFenced && !r.isBlank() {", "if false {"},
	}},
	{name: "fence-kept-with-an-invitation", test: "FenceIsLearntAgainFromTheMembersOfAnInvitation", edits: []edit{
		{"r.marks.Fence = max(r.marks.Fence, maxHeight)", ""},
	}},
	{name: "any-header-leads-down-from-an-invitation", test: "InvitedNodeFetchesTheChain", edits: []edit{
		{"d.lowest() != (knownHash{m.Slot.Number, m.Digest})", "d.lowest().height != m.Slot.Number"},
	}},
	{name: "leaver-turned-away-at-once", test: "LeaverStaysWhileItsWordIsNeeded", edits: []edit{
		{" && !r.peers.haveEntered", " && false"},
	}},
	{name: "barrier-passes-at-the-last-block", test: "BarrierWaitsAtTheLastBlock", edits: []edit{
		{"if !r.votes || r.chain.HasEnded() {", "if !r.votes {"},
	}},
	{name: "batches-lost-at-a-change", options: changes, seeds: 1000, edits: []edit{
		{"sealed: s.head, next: next,", "sealed: s.sealed, next: next,"},
	}},
	{name: "removed-on-one-members-word", options: changesOf4.with(faulty.TurningAway), seeds: 300, edits: []edit{
		{"d.isOver || gone.Len() < r.group.OneCorrect()", "d.isOver || gone.Len() < 1"},
		{"d.turnedAway.Len() >= r.group.OneCorrect() && r.clock.due(d.begunAt+patience)", "d.turnedAway.Len() >= 1 || patience == 0"},
	}},

	// The control. It also takes short runs to the edge of every window and buffer.
	{name: "tight-windows", harmless: true, seeds: 5000, edits: []edit{
		{"RoundWindow = 8", "RoundWindow = 1"},
		{"VouchWindow = 512", "VouchWindow = 3"},
		{"maxFetchedBytes    = 48 << 20", "maxFetchedBytes = 1"},
		{"min(MaxParts/r.N, 16)", "1"},
		{"maxChecks          = 8", "maxChecks = 1"},
	}},
}
