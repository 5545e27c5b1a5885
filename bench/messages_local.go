package bench

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/wire"
)

// frameRig works on one frame again and again, in the caller's goroutine.
type frameRig struct {
	step           func() error
	messages, size int // in the frame
	frames         int
}

// newCodecRig encodes a frame, decodes it, and copies its payload into place.
func newCodecRig(b batch) rig {
	var encoder wire.Encoder
	decoder := wire.Decoder{MaxPayload: largestPayload}
	body, _ := encoder.Append(nil, b.msgs)
	return &frameRig{messages: len(b.msgs), size: len(body) + b.payloadSize(), step: func() error {
		body, _ = encoder.Append(body[:0], b.msgs)
		msgs, err := decoder.Decode(body)
		if err != nil {
			return err
		}
		if len(msgs) != len(b.msgs) || copy(msgs[0].Payload, b.msgs[0].Payload) != b.payloadSize() {
			return errors.New("the decoded frame is not the encoded one")
		}
		return nil
	}}
}

// newMACRig authenticates a frame at both ends. The MAC covers a payload through its
// digest, which the sender has already and the receiver checks.
func newMACRig(b batch) rig {
	sender, receiver, first := wire.NewMAC([32]byte{1}), wire.NewMAC([32]byte{1}), b.msgs[0]
	body, _ := new(wire.Encoder).Append(nil, b.msgs)
	return &frameRig{messages: len(b.msgs), size: len(body) + b.payloadSize(), step: func() error {
		if sender.Sum(body) != receiver.Sum(body) || first.Payload != nil && instance.Sum(first.Payload) != first.Digest {
			return errors.New("a true frame was refused")
		}
		return nil
	}}
}

func (r *frameRig) run(ctx context.Context, steps int) error {
	for i := range steps {
		if i%256 == 0 && ctx.Err() != nil {
			return ctx.Err()
		}
		if err := r.step(); err != nil {
			return err
		}
	}
	r.frames += steps
	return nil
}

func (r *frameRig) traffic() (traffic, error) {
	frames := float64(r.frames)
	return traffic{messages: frames * float64(r.messages), frames: frames, bytes: frames * float64(r.size)}, nil
}

func (r *frameRig) close() error { return nil }

// mailboxRig sends batches to an actor that reads each vote. A payload would pass
// by reference, so its size makes no difference here.
type mailboxRig struct {
	root  *actor.RootContext
	pid   *actor.PID
	batch *batch
	sent  int
	count chan int // the answer to a countWanted
}

type countWanted struct{}

// mailboxWindow bounds the mailbox, which does not bound itself.
const mailboxWindow = 4096

func newMailboxRig(b batch) rig {
	r := &mailboxRig{root: newActorRoot(), batch: &b, count: make(chan int, 1)}
	votes := 0
	r.pid = r.root.Spawn(actor.PropsFromFunc(func(ctx actor.Context) {
		switch m := ctx.Message().(type) {
		case *batch:
			for i := range m.msgs {
				if m.msgs[i].Kind.IsVote() {
					votes++
				}
			}
		case countWanted:
			r.count <- votes
		}
	}))
	return r
}

func newActorRoot() *actor.RootContext {
	silence := func(*actor.ActorSystem) *slog.Logger { return slog.New(slog.DiscardHandler) }
	return actor.NewActorSystem(actor.WithLoggerFactory(silence)).Root
}

func (r *mailboxRig) run(ctx context.Context, steps int) error {
	for ; steps > 0 && ctx.Err() == nil; steps -= mailboxWindow {
		for range min(steps, mailboxWindow) {
			r.root.Send(r.pid, r.batch)
			r.sent += len(r.batch.msgs)
		}
		r.root.Send(r.pid, countWanted{})
		if count := <-r.count; count != r.sent {
			return fmt.Errorf("the actor got %d votes of %d", count, r.sent)
		}
	}
	return ctx.Err()
}

func (r *mailboxRig) traffic() (traffic, error) { return traffic{messages: float64(r.sent)}, nil }

func (r *mailboxRig) close() error { return r.root.StopFuture(r.pid).Wait() }
