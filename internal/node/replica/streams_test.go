package replica

import (
	"errors"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store"
)

func batchVote(kind message.Kind, member int, number uint64, tx string) message.Message {
	batch := batchOf(tx)
	m := message.Message{Kind: kind, Slot: message.Slot{Lane: message.LaneBatch, Number: number}, Index: member, Digest: batch.Digest}
	if kind.HasPayload() {
		m.Payload = batch.Payload
	}
	return m
}

func notice(kind message.Kind, number uint64) message.Message {
	return message.Message{Kind: kind, Slot: message.Slot{Lane: message.LaneBatch, Number: number}}
}

// numbers returns those of the messages of a kind that a peer has been sent about batches.
func (b *subject) numbers(peer int, kind message.Kind) (numbers []uint64) {
	for _, m := range b.sent[peer] {
		if m.Kind == kind && m.Slot.Lane == message.LaneBatch {
			numbers = append(numbers, m.Slot.Number)
		}
	}
	slices.Sort(numbers)
	return numbers
}

func (b *subject) expect(what string, got []uint64, want ...uint64) {
	b.t.Helper()
	if !slices.Equal(got, want) {
		b.t.Fatalf("%s: %v, want %v", what, got, want)
	}
}

// agree has members 1 and 2 echo a batch, and be ready for it.
func (b *subject) agree(member int, number uint64, tx string) {
	for k := 1; k <= 2; k++ {
		b.hear(k, batchVote(message.Echo, member, number, tx), batchVote(message.Ready, member, number, tx))
	}
}

// full is a transaction that fills a batch, and a quarter of a share.
var full = strings.Repeat("x", 98)

func TestBatchesAreEchoedInOrderAndOnlyUpToTheShare(t *testing.T) {
	b := newSubject(t, false, 0, 0, 0)
	for number := range uint64(9) {
		b.hear(3, batchVote(message.Init, 3, 9-number, full))
	}
	b.expect("ECHOs before the first has come", b.numbers(1, message.Echo))
	b.hear(3, batchVote(message.Init, 3, 0, full))
	b.expect("ECHOs", b.numbers(1, message.Echo), 0, 1, 2, 3)

	// Others have been sent other batches. This node's stay on its disk until the height retires.
	b.adopt(extend(newChain(4, chain.Hash{}), "tiny", chain.Name{Member: 3, Last: 3}))
	b.expect("ECHOs while the junk is stored", b.numbers(1, message.Echo), 0, 1, 2, 3)
	for k := 1; k <= 3; k++ {
		b.hear(k, status(1))
	}
	b.expect("ECHOs once it has retired", b.numbers(1, message.Echo), 0, 1, 2, 3, 4, 5, 6, 7)
}

func TestBatchBeyondTheWindowIsBlamedAndTakesNoMemory(t *testing.T) {
	b := newSubject(t, false, 0, 0, 0)
	b.hear(3, batchVote(message.Init, 3, b.rules.Window(), "tx"), batchVote(message.Echo, 1, chain.Closing(0)+1, "tx"), notice(message.Skip, 1<<50))
	if b.faults(3, OutsideWindow) != 2 || b.Status().Broadcasts != 0 {
		t.Errorf("%+v", b.Status())
	}
}

func TestInvalidBatchIsRefusedYetTakenOnAQuorumsWord(t *testing.T) {
	b, calls := newSubject(t, false, 0, 0, 0), 0
	b.cfg.Valid = func([]byte) bool { calls++; return false }
	b.hear(3, batchVote(message.Init, 3, 0, "tx"), batchVote(message.Init, 3, 0, "tx"))
	b.expect("refusals", b.numbers(3, message.Refuse), 0)
	b.expect("ECHOs", b.numbers(1, message.Echo))
	if b.agree(3, 0, "tx"); !b.streams.isDeliveredUpTo(chain.Name{Member: 3}) || calls != 1 || b.count(1, message.Fetch)+b.count(1, message.Refuse) > 0 {
		t.Errorf("%d calls of Valid; sent %v", calls, b.sent[1])
	}
}

func TestPayloadIsFetchedOnlyForAReason(t *testing.T) {
	proposal := (&chain.Proposal{Names: []chain.Name{{Member: 3}}}).Encode()
	for name, reason := range map[string]func(*subject){
		"none":      func(*subject) {},
		"skipped":   func(b *subject) { b.hear(3, notice(message.Skip, 0)) },
		"link down": func(b *subject) { b.Down(3, nil) },
		"another":   func(b *subject) { b.hear(3, batchVote(message.Init, 3, 0, "other")) },
		"named": func(b *subject) {
			b.hear(1, message.Message{Kind: message.Init, Slot: logSlot(1), Index: 1, Digest: instance.Sum(proposal), Payload: proposal})
			for k := 1; k <= 2; k++ {
				b.hear(k, vote(message.Est, 1, 1), message.Message{Kind: message.Ready, Slot: logSlot(1), Index: 1, Digest: instance.Sum(proposal)})
			}
		},
	} {
		b := newSubject(t, false, 0, 0, 0)
		b.agree(3, 0, "tx")
		reason(b)
		b.wait(2 * minGrace)
		if fetches := b.count(1, message.Fetch) + b.count(2, message.Fetch); (fetches == 0) != (name == "none") || fetches > 1 {
			t.Errorf("reason %s: %d FETCHes", name, fetches)
		}
	}
}

// large is a transaction that takes longer than a vote.
var large = strings.Repeat("x", 2*smallPayload)

// newFetcher returns a subject that has been told to fetch so many large batches of member 3.
func newFetcher(t *testing.T, count uint64) *subject {
	b := newSubject(t, false, 0, 0, 0)
	b.cfg.BatchSize = 1 << 20
	for number := range count {
		b.hear(3, notice(message.Skip, number))
		b.agree(3, number, large)
	}
	return b
}

func TestNewRequestDoesNotTimeTheOldOnesOut(t *testing.T) {
	b := newFetcher(t, 4)
	for range 50 {
		b.wait(10 * time.Millisecond)
	}
	b.hear(3, batchVote(message.Echo, 2, 0, large))
	b.hear(2, notice(message.Skip, 0))
	b.agree(2, 0, large)
	b.hear(1, batchVote(message.Echo, 3, 4, large))
	b.expect("FETCHes to member 1", b.numbers(1, message.Fetch), 0, 2)
	b.expect("FETCHes to member 3", b.numbers(3, message.Fetch), 0)
}

func TestJunkAnswerDoesNotPutCatchUpOff(t *testing.T) {
	for tx, counts := range map[string]bool{large: true, large + "junk": false} {
		b := newFetcher(t, 1)
		b.streams.meets(chain.Name{Member: 3}, b.history.head().Next)
		b.wait(time.Millisecond)
		if b.hear(1, batchVote(message.Answer, 3, 0, tx)); (b.streams.holders.answeredAt != 0) != counts {
			t.Errorf("want that an answer of %d bytes counts: %t", len(tx), counts)
		}
	}
}

func TestSlowAnswersAreNotAskedForAgainButMissingOnesAre(t *testing.T) {
	const count, step = 6, 10 * time.Millisecond
	for _, c := range []struct {
		answering []int
		each      time.Duration
		fetches   int
	}{{[]int{1, 2}, time.Second, count}, {[]int{1}, step, count + count/2}} {
		b := newFetcher(t, count)
		for range 2 * count {
			for range c.each / step {
				b.wait(step)
			}
			for _, k := range c.answering {
				asked := b.numbers(k, message.Fetch)
				if i := slices.IndexFunc(asked, func(number uint64) bool { return !b.streams.isValid(3, number) }); i >= 0 {
					b.hear(k, batchVote(message.Answer, 3, asked[i], large))
				}
			}
		}
		fetches := b.count(1, message.Fetch) + b.count(2, message.Fetch)
		if fetches != c.fetches || !b.streams.isDeliveredUpTo(chain.Name{Member: 3, Last: count - 1}) {
			t.Errorf("%+v: not all are delivered, or after %d FETCHes", c, fetches)
		}
	}
}

func TestSlowPeerIsSentAWindowOfBatchesAndToldToFetchTheRest(t *testing.T) {
	b := newSubject(t, false, 0, 0, 0)
	b.submit(full, full, full, full, full)
	b.expect("batches on a link", b.numbers(3, message.Init), 0, 1)
	b.hear(1, notice(message.Got, 1<<60))
	b.expect("batches to a peer that has read them, within the share", b.numbers(1, message.Init), 0, 1, 2, 3)
	b.agree(0, 2, full)
	b.expect("skipped", b.numbers(3, message.Skip), 2)
	b.hear(3, notice(message.Got, 1<<60))
	b.expect("batches in the end", b.numbers(3, message.Init), 0, 1, 3)
}

func TestLinkThatWasTooLateRestsUnlessAQuorumNeedsIt(t *testing.T) {
	for _, isNeeded := range []bool{false, true} {
		b, got := newSubject(t, false, 0, 0, 0), notice(message.Got, math.MaxUint64)
		b.wait(time.Millisecond)
		b.submit(large)
		b.hear(1, got)
		b.hear(2, got)
		b.agree(0, 0, large)
		b.adopt(extend(newChain(4, chain.Hash{}), large, chain.Name{}))
		b.hear(3, got)
		b.submit(large)
		b.expect("INITs to the late member", b.numbers(3, message.Init), 0)
		if !isNeeded {
			b.agree(0, 1, large)
		}
		if b.wait(2 * answerSlack); isNeeded {
			b.expect("INITs once the others have been slow", b.numbers(3, message.Init), 0, 1)
		} else {
			b.expect("SKIPs", b.numbers(3, message.Skip), 1)
		}
	}
}

func TestOwnerWhosePayloadComesAfterItsHeightHasRetiredIsNoWithholder(t *testing.T) {
	b := newSubject(t, false, 0, 0, 0)
	b.agree(3, 0, large)
	b.streams.meets(chain.Name{Member: 3}, make([]uint64, 4))
	b.wait(time.Second)
	b.hear(1, batchVote(message.Answer, 3, 0, large))
	b.adopt(extend(newChain(4, chain.Hash{}), large, chain.Name{Member: 3}))
	for k := 1; k <= 3; k++ {
		b.hear(k, status(1))
	}
	b.hear(3, batchVote(message.Init, 3, 0, large))
	b.agree(3, 1, large)
	b.expect("FETCHes", append(b.numbers(1, message.Fetch), b.numbers(2, message.Fetch)...), 0)
}

func TestSlowBatchIsNotNamedByItsOwnerWhileItIsOnALink(t *testing.T) {
	b := newSubject(t, false, 0, 0, 0)
	b.wait(time.Millisecond)
	b.submit(strings.Repeat(large, 8))
	b.wait(time.Second)
	b.agree(0, 0, strings.Repeat(large, 8))
	if _, isNamed := b.nameOf(0, 1); isNamed {
		t.Error("member 3 would fetch it as well")
	}
	b.wait(time.Second)
	if _, isNamed := b.nameOf(0, 1); !isNamed {
		t.Error("member 3 can hold it up for longer than it took")
	}
}

func TestRefusedSubmissionFailsOnlyOnceItsGenerationIsClosed(t *testing.T) {
	b, end := newSubject(t, false, 0, 0, 0), chain.Closing(0)
	refused, next := b.submit(full), b.submit(full)
	b.hear(1, notice(message.Refuse, 0))
	b.expect("INITs after a refusal that may be a lie", b.numbers(1, message.Init), 0, 1)
	b.hear(2, notice(message.Refuse, 0))
	b.expect("INITs after a correct member's", b.numbers(1, message.Init), 0, 1, end)
	if r := b.Status().Refusal; r == nil || r.Final || r.By.Len() != 2 || len(b.finished) > 0 {
		t.Fatalf("refusal %+v, %d submissions finished", r, len(b.finished))
	}
	b.adopt(extend(newChain(4, chain.Hash{}), "", chain.Name{Last: end}))
	if !slices.Equal(b.finished, []*Submission{refused}) || !errors.Is(refused.Err, ErrInvalid) || next.Err != nil || !b.Status().Refusal.Final {
		t.Fatalf("errors %v and %v", refused.Err, next.Err)
	}
	b.hear(1, status(1), notice(message.Got, 1<<60))
	b.expect("INITs in the end", b.numbers(1, message.Init), 0, 1, end, end+1)
}

func TestRefusedBatchThatCommitsAllTheSameGetsItsReceipt(t *testing.T) {
	b := newSubject(t, false, 0, 0, 0)
	s := b.submit("tx")
	b.hear(1, notice(message.Refuse, 0))
	b.hear(2, notice(message.Refuse, 0))
	b.adopt(extend(newChain(4, chain.Hash{}), "tx", chain.Name{}))
	if len(b.finished) != 1 || s.Err != nil || len(s.Positions) != 1 || b.Status().Refusal != nil {
		t.Errorf("%+v", s)
	}
}

func TestRejoinedMemberEchoesNothingThatItMayHaveEchoed(t *testing.T) {
	b, state, end := newSubject(t, true, 0, 0, 0), newChain(4, chain.Hash{}), chain.Closing(0)
	for b.height() < b.Status().Fence {
		b.adopt(extend(state, ""))
	}
	b.expect("abstentions at the fence", b.numbers(2, message.Abstain), 0)
	b.hear(3, batchVote(message.Init, 3, 0, "tx"))
	b.expect("abstentions", b.numbers(3, message.Abstain), 0, 0)
	b.agree(3, 0, "tx")
	b.expect("ECHOs", b.numbers(1, message.Echo))
	b.expect("READYs", b.numbers(1, message.Ready), 0)

	b.submit("own")
	b.expect("own broadcasts", b.numbers(1, message.Init), end)
	b.adopt(extend(state, "", chain.Name{Member: 0, Last: end}, chain.Name{Member: 3, Last: end}))
	b.hear(1, status(b.height()))
	b.hear(3, batchVote(message.Init, 3, end+1, "tx"))
	b.expect("ECHOs in the next generations", b.numbers(1, message.Echo), end, end+1, end+1)
}

func TestFetchedBlockBringsOnlyTheBatchesThatAreMissing(t *testing.T) {
	b := newSubject(t, false, 1, 1, 1)
	block := extend(newChain(4, chain.Hash{}), "tx", chain.Name{Member: 1}, chain.Name{Member: 2})
	b.hear(1, batchVote(message.Init, 1, 0, "tx"), vouch(block))
	b.hear(2, vouch(block))
	var served []message.Kind
	for b.height() == 0 {
		request := b.sent[1][len(b.sent[1])-1]
		source := store.NewMemory()
		_ = source.Append(&store.Group{Blocks: []*chain.Block{block}})
		msgs, _ := Serve{Height: 1, leftOut: unpackParts(request.Digest)}.Messages(source)
		for _, m := range msgs {
			served = append(served, m.Kind)
		}
		if b.hear(1, msgs...); len(served) > 3 {
			break
		}
	}
	if !slices.Equal(served, []message.Kind{message.Header, message.Header, message.Part}) {
		t.Errorf("served %v", served)
	}
}

func TestTrueBlockThatWasNotAskedForTakesNoRoom(t *testing.T) {
	b, block := newSubject(t, false, 1, 1, 1), blockWith("tx")
	b.hear(1, vouch(block))
	b.hear(2, vouch(block))
	if b.hear(3, BlockMessages(block)...); b.height() > 0 || b.catchUp.buffered > 0 {
		t.Errorf("%+v", b.Status())
	}
}

func TestOldHashesAreLeftToTheDriverToRead(t *testing.T) {
	b, state := newSubject(t, false), newChain(4, chain.Hash{})
	for range 20 {
		_ = b.store.Append(&store.Group{Blocks: []*chain.Block{extend(state, "")}})
	}
	r, err := New(b.cfg, b.store)
	if err != nil {
		t.Fatal(err)
	}
	r.Up(1)
	r.Receive(1, []message.Message{status(0)})
	c := r.Flush()
	read, _ := c.Serves[0].Messages(b.store)
	for i, m := range append(read, c.Sends[1][1:]...) {
		if hash, _ := b.store.Hashes(uint64(i+1), 1); m.Slot != logSlot(uint64(i+1)) || m.Digest != hash[0] {
			t.Fatalf("VOUCH %d is %+v", i+1, m)
		}
	}
	if len(read) == 0 || len(read)+len(c.Sends[1]) != 21 {
		t.Errorf("%d hashes are read, and %d messages sent", len(read), len(c.Sends[1]))
	}
}

func TestRejoinedMemberEchoesNoNumberThatWasOpenAtItsFence(t *testing.T) {
	b, peers := newSubject(t, true, 0, 0, 0), newChain(4, chain.Hash{})
	b.hear(3, batchVote(message.Init, 3, 0, "before the fence"))
	for range b.Status().Fence {
		block := extend(peers, "tx")
		for k := 1; k <= 3; k++ {
			b.hear(k, status(block.Height))
		}
		b.adopt(block)
	}
	b.hear(3, batchVote(message.Init, 3, 1, "after the fence"))
	if st := b.Status(); st.Height == 0 || st.Height < st.Fence {
		t.Fatalf("%+v", st)
	}
	b.expect("ECHOs", b.numbers(1, message.Echo))
	b.hear(3, message.Message{Kind: message.Init, Slot: message.Slot{Lane: message.LaneBatch, Number: chain.Closing(0)}, Index: 3, Digest: instance.Sum(nil)})
	b.expect("ECHOs once the generation is being closed", b.numbers(1, message.Echo), chain.Closing(0))
}
