package sim

import (
	"slices"
	"testing"
	"time"

	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/message"
)

// arrivals is a [Recorder] of when member 0's FETCHes and ANSWERs arrive.
type arrivals struct {
	transcript
	at map[message.Kind][]time.Duration
}

func (a *arrivals) Message(_, arrived time.Duration, from, _ int, m message.Message) {
	if from == 0 {
		a.at[m.Kind] = append(a.at[m.Kind], arrived-time.Second)
	}
}

// sendOverUplink has member 0 send at 1 s, at a megabyte a second.
func sendOverUplink(t *testing.T, send func(*network)) (*world, map[message.Kind][]time.Duration) {
	s, log := defaultLog(4, "", 0).on(Host{Uplink: 1e6}, 0), &arrivals{at: make(map[message.Kind][]time.Duration)}
	s.Protocol, s.Bare = RB, new(Bare)
	w := newWorld(s, log)
	w.at(time.Second, func() { send(w.net) })
	w.play(t.Context())
	return w, log.at
}

func TestUplinkIsSharedAndVotesGoFirst(t *testing.T) {
	_, at := sendOverUplink(t, func(net *network) {
		for peer := 1; peer < 4; peer++ {
			net.transmit(0, peer, []message.Message{{Kind: message.Answer, Payload: make([]byte, 1e6)}})
		}
		net.after(time.Second, func() { net.transmit(0, 1, []message.Message{{Kind: message.Fetch}}) })
	})
	if payloads := at[message.Answer]; payloads[0] < 2300*ms || payloads[2].Round(ms) != 3010*ms || at[message.Fetch][0].Round(ms) != 1010*ms {
		t.Errorf("arrivals: %v", at)
	}
}

func TestLinkEndsWhenItsBacklogPassesTheLimit(t *testing.T) {
	for _, c := range []struct {
		payloads int
		blamed   bool
	}{{60, false}, {70, true}} {
		w := newWorld(defaultLog(4, "", 0).on(Host{Uplink: 1e9}, 0), nil)
		late := message.Message{Kind: message.Part, Payload: make([]byte, mib)}
		w.at(time.Second, func() { w.net.transmit(0, 1, slices.Repeat([]message.Message{late}, c.payloads)) })
		w.play(t.Context())
		if v := w.check.violation; c.blamed != (v != nil && v.Property == NoFalseBlame) {
			t.Errorf("%d MiB: %v", c.payloads, v)
		}
	}
}

func TestEachResourceTakesItsTime(t *testing.T) {
	for _, h := range []Host{{Uplink: 3e6}, {Valid: 100 * ms}, {Sync: 100 * ms}} {
		s := defaultLog(4, "", 0).on(h, 0, 1, 2, 3)
		for k := range s.Members {
			s.give(time.Second, k, sized(string(rune('a'+k)), 1e5))
		}
		if outcome := Run(t.Context(), s, nil); outcome.BytesCommitted != 4e5 || slices.Min(outcome.Latencies) < 100*ms {
			t.Errorf("%+v: %+v", h, outcome)
		}
	}
}

func TestLoadKeepsToItsBacklog(t *testing.T) {
	for backlog, want := range map[int]int{0: 30, 500: 5} {
		s := calmLog(4, 0, "")
		s.Loads = []Load{{From: 100 * ms, Until: 130 * ms, Every: ms, Size: 100, Backlog: backlog}}
		if outcome := mustRun(t, s); len(outcome.Latencies) != want || outcome.BytesCommitted != 100*want {
			t.Errorf("backlog %d: %+v", backlog, outcome)
		}
	}
}

func TestNoSplitBatchCommits(t *testing.T) {
	s := calmLog(4, 1, faulty.Splitting).give(100*ms, 0, "split").give(100*ms, 1, "whole")
	s.Until = time.Second
	if got := Run(t.Context(), s, nil).BytesCommitted; got != len("whole") {
		t.Errorf("%d bytes committed", got)
	}
}
