package sim

import (
	"cmp"
	"slices"
	"testing"
	"time"

	"github.com/dbft/dbft/internal/lab/faulty"
)

// prunedLog is a calm log on members that keep little of it. Member 1 gets 4 KiB every 100 ms.
func prunedLog(n, few int, b faulty.Behavior, until time.Duration) *Scenario {
	s := calmLog(n, few, b)
	s.Snapshots, s.StateSize, s.MaxTx, s.Hosts = true, 2*chunkSize, 4<<10, make(map[int]Host)
	s.Loads = []Load{{Member: n - 2, Until: until, Every: 100 * ms, Size: s.MaxTx}}
	return s.onHosts(func(h *Host) { h.App, h.Retain = MemoryApp, 16<<10 })
}

// onHosts changes the hosts of some members, or of all.
func (s *Scenario) onHosts(change func(*Host), members ...int) *Scenario {
	for k := range s.Members {
		if h := s.Hosts[k]; len(members) == 0 || slices.Contains(members, k) {
			change(&h)
			s.Hosts[k] = h
		}
	}
	return s
}

// The checker bounds what each member keeps in the end.
func TestSlowWriterPrunesThoughTheOthersHaveMovedOn(t *testing.T) {
	mustRun(t, prunedLog(4, 0, "", 8*time.Second).onHosts(func(h *Host) { h.Write = 500 * ms }, 3))
}

func TestApplicationThatHasCaughtUpGoesOnWithSnapshots(t *testing.T) {
	s := prunedLog(4, 0, "", 12*time.Second).suffer(Kill, time.Second, ms, 3)
	mustRun(t, s.onHosts(func(h *Host) { h.Write, h.Restore = 50*ms, 7*time.Second }, 3))
}

const comeback, statePieces = 16 * time.Second, 64

// slowTransfer has member 3 come back to a state that takes seconds to fetch. The chain grows by
// 40 KiB a second, and the correct members have about half as much again to spare.
func slowTransfer(b faulty.Behavior) *Scenario {
	s := prunedLog(4, 1, b, 0).suffer(Kill, 50*ms, comeback, 3).feed(comeback+100*ms, comeback+101*ms, ms, 3)
	s.StateSize, s.MaxTx = statePieces*chunkSize, 16<<10
	s.Loads = []Load{{Member: 2, Until: 3 * comeback, Every: 400 * ms, Size: s.MaxTx}}
	return s.onHosts(func(h *Host) { h.Uplink = 20 << 10 }, 0).onHosts(func(h *Host) { h.Uplink = 40 << 10 }, 1).
		onHosts(func(h *Host) { h.Uplink = 140 << 10 }, 2)
}

func TestLaggardEndsUnderLoadAndLiarsSlowItLittle(t *testing.T) {
	var calm time.Duration
	for _, b := range []faulty.Behavior{faulty.Correct, faulty.WrongBlocks, faulty.SlowBlocks, faulty.FalseOffers, faulty.FalseGone} {
		s := slowTransfer(b)
		s.Seed = 2 // the laggard is the victim, so the others prune
		outcome := mustRun(t, s)
		took := outcome.OwnLatencies[0]
		if calm = cmp.Or(calm, took); took > min(2*calm, comeback) || outcome.Jumps != 1 || outcome.Pieces > statePieces*3/2 {
			t.Errorf("%v: %v until its transaction commits, and %v with no liar; %d jumps, %d pieces", s, took, calm, outcome.Jumps, outcome.Pieces)
		}
	}
}

func TestTransferGoesOnAfterARestart(t *testing.T) {
	// In the long one, the others take two more snapshots.
	for _, m := range []Outage{{Kind: Kill, For: 10 * ms}, {Kind: Disconnect, For: 10 * ms}, {Kind: Kill, For: 10 * time.Second}} {
		outcome := mustRun(t, slowTransfer(faulty.Correct).suffer(m.Kind, comeback+2500*ms, m.For, 3))
		if outcome.Pieces > statePieces*3/2 {
			t.Errorf("%s for %v: %d pieces were served for %d", m.Kind, m.For, outcome.Pieces, statePieces)
		}
	}
}

// Member 2 has restarted, so it vouches from its disk, and member 3 first asks for pruned heights.
func TestLaggardGetsTheHashesAfterThePrunedOnes(t *testing.T) {
	const silence = 2400 * ms
	s := prunedLog(4, 1, faulty.FalseWitness, silence).onHosts(func(h *Host) { h.Retain, h.Write = 1<<10, 350*ms }, 2)
	s.Far, s.Distance, s.Silence = setOf(2), 40*ms, silence
	mustRun(t, s.suffer(Kill, 50*ms, silence+time.Second, 3).suffer(Kill, silence, ms, 2).feed(silence+ms, silence+2*ms, ms, 1))
}

// Each of these needs a rare order of events, which the generator has found.
func TestSeedsThatShowAFaultIfItReturns(t *testing.T) {
	for what, seed := range map[string]uint64{
		"a failed sync in a download":                         10591,
		"one group of many blocks holds pruning up":           8258,
		"members without a disk are at different heights":     9125,
		"liars help only the quick members to a common one":   10740,
		"each restart adds to the snapshots that are held on": 10950,
	} {
		t.Run(what, func(t *testing.T) { mustRun(t, Options{Protocol: App}.Scenario(seed)) })
	}
}
