package replica

import (
	"errors"
	"math"
	"slices"
	"testing"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
)

// caller is a subject that is called in one lane.
type caller struct {
	*subject
	lane message.Lane
}

func newCaller(t *testing.T, lane message.Lane) *caller {
	return &caller{subject: newSubject(t, false, 0, 0, 0), lane: lane}
}

func (c *caller) slot(number uint64) message.Slot { return message.Slot{Lane: c.lane, Number: number} }

// call makes a request in each slot from first up to but not including end.
func (c *caller) call(first, end uint64, q Request) {
	for number := first; number < end; number++ {
		q.Slot = c.slot(number)
		c.Request(q)
	}
	c.hear(1)
}

func (c *caller) retired(number uint64) message.Message {
	return message.Message{Kind: message.Retired, Slot: c.slot(number)}
}

func (c *caller) est(number uint64) message.Message {
	return message.Message{Kind: message.Est, Slot: c.slot(number), Round: 1, Bits: instance.OnlyZero}
}

// expect checks the slots that have had an error since the last look.
func (c *caller) expect(want error, numbers ...uint64) {
	c.t.Helper()
	var got []uint64
	for _, r := range c.results {
		if r.Err != nil && !errors.Is(r.Err, want) {
			c.t.Fatalf("%v: %v", r.Slot, r.Err)
		} else if r.Err != nil {
			got = append(got, r.Slot.Number)
		}
	}
	if c.results = nil; !slices.Equal(got, numbers) {
		c.t.Fatalf("slots %v fail, want %v", got, numbers)
	}
}

var abandoned = Request{Abandoned: func() bool { return true }}

func TestALaneFullOfWaitingCallsRefusesTheNextUntilTheLowestEnds(t *testing.T) {
	c := newCaller(t, message.LaneBV)
	c.call(0, MaxSlots+1, Request{})
	if c.expect(ErrBusy, MaxSlots); c.count(1, message.Retired) > 0 || c.Status().Slots != MaxSlots {
		t.Fatalf("it holds %d slots, or has passed one", c.Status().Slots)
	}
	c.hear(1, c.est(0))
	c.hear(2, c.est(0))
	c.call(MaxSlots, MaxSlots+1, Request{})
	c.expect(ErrSlotRetired, 0) // which has had its result
}

func TestAFullLaneTakesASlotOutOfOrder(t *testing.T) {
	c := newCaller(t, message.LaneBV)
	c.call(0, MaxSlots-1, Request{})
	c.call(MaxSlots, MaxSlots+1, Request{})
	c.call(MaxSlots-1, MaxSlots, Request{})
	c.expect(ErrSlotRetired, 0)
}

func TestCallsThatNeverEndDoNotBlockALane(t *testing.T) {
	for name, c := range map[string]struct {
		lane         message.Lane
		lowest, rest Request
	}{
		"abandoned calls":              {message.LaneBit, abandoned, abandoned},
		"one call that others skipped": {message.LaneBit, Request{}, abandoned},
		"listeners to a silent sender": {message.LaneRB, Request{Sender: 3}, Request{Sender: 3}},
	} {
		t.Run(name, func(t *testing.T) {
			b := newCaller(t, c.lane)
			b.call(0, 1, c.lowest)
			b.call(1, MaxSlots, c.rest)
			b.expect(nil)
			b.call(MaxSlots, MaxSlots+1, Request{})
			b.expect(ErrSlotRetired, 0)
		})
	}
}

func TestVotesThatWaitForTheDiskKeepTheirSlotsAndAreBounded(t *testing.T) {
	c := newCaller(t, message.LaneBV)
	for number := range uint64(MaxSlots + 1) {
		c.Request(Request{Slot: c.slot(number), Abandoned: abandoned.Abandoned})
		run, _ := c.Tasks()
		for _, task := range run {
			task.Run()
			c.Done(task)
		}
	}
	c.hear(1)
	c.expect(ErrBusy, MaxSlots)
}

func TestAListenerFailsOnTheWordOfACorrectMemberOnly(t *testing.T) {
	c := newCaller(t, message.LaneRB)
	c.call(5, 7, Request{Sender: 3})
	c.hear(3, c.retired(math.MaxUint64), c.retired(math.MaxUint64-1))
	c.wait(2 * passedPatience)
	if c.expect(nil); c.count(2, message.Retired) > 0 {
		t.Fatal("it follows a liar")
	}
	c.hear(1, c.retired(5))
	c.expect(ErrSlotRetired, 5)
	if c.call(4, 5, Request{}); c.count(2, message.Init) > 0 {
		t.Error("it proposes in a closed slot")
	}
	c.expect(ErrSlotRetired, 4)
}

func TestACallOutlastsTheRetirementOfPeersThatVotedButNotForEver(t *testing.T) {
	c := newCaller(t, message.LaneBit)
	c.call(0, 1, Request{})
	c.hear(1, c.est(0), c.retired(0))
	c.hear(2, c.est(0), c.retired(0))
	c.expect(nil)
	for at, due := c.Deadline(); due; at, due = c.Deadline() {
		c.Tick(at)
		c.hear(1)
	}
	if c.expect(ErrSlotRetired, 0); c.count(3, message.Retired) != 1 {
		t.Errorf("sent %v", c.sent[3])
	}
}

func TestAPassedSlotIsServedUntilAQuorumHasPassedIt(t *testing.T) {
	c := newCaller(t, message.LaneBV)
	c.call(0, SlotWindow+1, abandoned)
	c.hear(1, c.retired(0))
	c.Down(3, nil)
	c.Up(3)
	c.sent[3] = nil
	if c.hear(3, status(0)); c.count(3, message.Est) != SlotWindow+1 || c.count(3, message.Retired) != 1 {
		t.Fatalf("a new session gets %d votes and %d RETIRED", c.count(3, message.Est), c.count(3, message.Retired))
	}
	c.hear(2, c.retired(0))
	if c.expect(ErrSlotRetired, 0); c.Status().Slots != SlotWindow {
		t.Errorf("it holds %d slots", c.Status().Slots)
	}
}

func TestALateMemberKeepsItsResultsInClosedSlots(t *testing.T) {
	c := newCaller(t, message.LaneBV)
	c.call(0, 1, Request{})
	c.hear(1, c.est(0), c.retired(900))
	c.hear(2, c.est(0), c.retired(900))
	c.results = nil
	if c.call(0, 1, Request{}); len(c.results) != 1 || c.results[0].Bits != instance.OnlyZero {
		t.Errorf("%+v", c.results)
	}
}
