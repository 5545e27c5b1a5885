package instance_test

import (
	"testing"
	"time"

	"github.com/dbft/dbft/instance"
)

func TestRBUnicity(t *testing.T) {
	rb := instance.NewRB(instance.Group{N: 4, Self: 3}, 0, 0)
	hear(rb, carrying(instance.Init, "v"), 0)
	expect(t, "payload", string(hear(rb, carrying(instance.Ready, "v"), 0, 1).Delivery.Payload), "v")
	for kind := instance.Init; kind <= instance.Answer; kind++ {
		for _, value := range []string{"v", "w"} {
			expect(t, "a second delivery", hear(rb, carrying(kind, value), 0, 1, 2).Delivery, nil)
		}
	}
}

func TestRBCountsOneEchoAndOneReadyPerSender(t *testing.T) {
	for _, kind := range []instance.Kind{instance.Echo, instance.Ready} {
		rb := instance.NewRB(instance.Group{N: 4, Self: 3}, 0, 0)
		expect(t, "repeats", hear(rb, carrying(kind, "v"), 1, 1, 1), nothing())
		expect(t, "a second digest", hear(rb, carrying(kind, "w"), 1), blaming(1, instance.ConflictingVote))
		expect(t, "the second digest, from another", hear(rb, carrying(kind, "w"), 2), nothing())
	}
}

func TestOnlyTheSendersFirstPayloadIsEchoed(t *testing.T) {
	rb := instance.NewRB(instance.Group{N: 4, Self: 3}, 0, 0)
	var out instance.Output
	rb.Broadcast([]byte("not mine to send"), &out)
	expect(t, "Broadcast at another member", &out, nothing())
	expect(t, "INIT from another", hear(rb, carrying(instance.Init, "w"), 1), blaming(1, instance.WrongSender))
	expect(t, "INIT, twice", hear(rb, carrying(instance.Init, "v"), 0, 0).Sends, toAll(carrying(instance.Echo, "v")))
	expect(t, "a second payload", hear(rb, carrying(instance.Init, "w"), 0), blaming(0, instance.ConflictingVote))
}

// lacking returns member 6 of 7, which has seen members 0 to 4 agree on a payload
// from member 0 that it has not got, and its output.
func lacking(t *testing.T, patience time.Duration) (*instance.RB, *instance.Output) {
	rb := instance.NewRB(instance.Group{N: 7, Self: 6}, 0, patience)
	out := hear(rb, carrying(instance.Echo, "v"), 0, 1, 2, 3, 4)
	expect(t, "ECHOs of a payload that it lacks", sent(out, instance.Echo), nil)
	return rb, hear(rb, carrying(instance.Ready, "v"), 0, 1, 2, 3)
}

// expire ends the timer in out, and returns what follows.
func expire(rb *instance.RB, out *instance.Output) *instance.Output {
	var next instance.Output
	rb.Timeout(out.Timers[0].Tag, &next)
	return &next
}

func TestMissingPayloadIsFetchedPastMuteAndLyingHolders(t *testing.T) {
	rb, out := lacking(t, 0)
	for _, holder := range []int{1, 2, 3} {
		expect(t, "FETCH", out.Sends, []instance.Send{{To: holder, Vote: instance.Vote{Kind: instance.Fetch, Digest: instance.Sum([]byte("v"))}}})
		out = expire(rb, out)
	}
	expect(t, "a wrong ANSWER", hear(rb, carrying(instance.Answer, "w"), 2), blaming(2, instance.ConflictingVote))
	expect(t, "payload", string(hear(rb, carrying(instance.Answer, "v"), 3).Delivery.Payload), "v")
	expect(t, "the timer after delivery", expire(rb, out), nothing())
}

func TestLateInitSavesTheFetch(t *testing.T) {
	rb, out := lacking(t, time.Second)
	expect(t, "sends while patient", out.Sends, nil)
	expect(t, "payload", string(hear(rb, carrying(instance.Init, "v"), 0).Delivery.Payload), "v")
	expect(t, "the timer after delivery", expire(rb, out), nothing())
}

func TestHolderThatKeepsReconnectingCannotHogTheFetch(t *testing.T) {
	rb, out := lacking(t, 0)
	var asked instance.Set
	for range 5 {
		asked.Add(out.Sends[0].To)
		rb.Reconnected(1, nothing())
		out = expire(rb, out)
	}
	expect(t, "holders asked", asked, instance.Set{0b11111})
}

func TestHolderAnswersOncePerConnection(t *testing.T) {
	rb := instance.NewRB(instance.Group{N: 4, Self: 3}, 0, 0)
	hear(rb, carrying(instance.Init, "v"), 0)
	answer := []instance.Send{{To: 1, Vote: carrying(instance.Answer, "v")}}
	expect(t, "FETCH of another payload", hear(rb, carrying(instance.Fetch, "w"), 1), nothing())
	expect(t, "FETCH, thrice", hear(rb, carrying(instance.Fetch, "v"), 1, 1, 1).Sends, answer)
	rb.Reconnected(1, nothing())
	expect(t, "FETCH on a new connection", hear(rb, carrying(instance.Fetch, "v"), 1).Sends, answer)
}

func TestRBIgnoresATimerThatItDidNotSet(t *testing.T) {
	rb := instance.NewRB(instance.Group{N: 4, Self: 3}, 0, 0)
	var out instance.Output
	rb.Timeout(0, &out)
	rb.Timeout(1, &out)
	expect(t, "output", &out, nothing())
}

func TestRecalledReadyIsTheOnlyOne(t *testing.T) {
	rb := instance.NewRB(instance.Group{N: 4, Self: 3}, 0, 0)
	rb.Recall(carrying(instance.Ready, "v"), nothing())
	expect(t, "READYs", sent(hear(rb, carrying(instance.Echo, "w"), 0, 1, 2), instance.Ready), nil)
}

func TestHolderIsAskedAgainOnANewConnection(t *testing.T) {
	rb, out := lacking(t, 0)
	for range 5 {
		out = expire(rb, out)
	}
	expect(t, "output once all holders are asked", out, nothing())
	rb.Reconnected(2, out)
	expect(t, "FETCHes", len(sent(out, instance.Fetch)), 1)
}
