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

// frameWorkload works on one frame again and again, in the caller's goroutine.
type frameWorkload struct {
	step           func() error
	messages, size int // in the frame
	frames         int
}

// openCodec encodes a frame, decodes it, and copies its payload into place.
func openCodec(_ context.Context, b batch) (workload, error) {
	var encoder wire.Encoder
	decoder := wire.Decoder{MaxPayload: largestPayload}
	body, _ := encoder.Append(nil, b.msgs)
	return &frameWorkload{messages: len(b.msgs), size: len(body) + b.payloadSize(), step: func() error {
		body, _ = encoder.Append(body[:0], b.msgs)
		msgs, err := decoder.Decode(body)
		if err != nil {
			return err
		}
		if len(msgs) != len(b.msgs) || copy(msgs[0].Payload, b.msgs[0].Payload) != b.payloadSize() {
			return errors.New("the decoded frame is not the encoded one")
		}
		return nil
	}}, nil
}

// openMAC authenticates a frame at both ends. The MAC covers a payload through its
// digest, which the sender has already and the receiver checks.
func openMAC(_ context.Context, b batch) (workload, error) {
	sender, receiver, first := wire.NewMAC([32]byte{1}), wire.NewMAC([32]byte{1}), b.msgs[0]
	body, _ := new(wire.Encoder).Append(nil, b.msgs)
	return &frameWorkload{messages: len(b.msgs), size: len(body) + b.payloadSize(), step: func() error {
		if sender.Sum(body) != receiver.Sum(body) || first.Payload != nil && instance.Sum(first.Payload) != first.Digest {
			return errors.New("a true frame was refused")
		}
		return nil
	}}, nil
}

func (w *frameWorkload) run(ctx context.Context, steps int) error {
	for i := range steps {
		if i%256 == 0 && ctx.Err() != nil {
			return ctx.Err()
		}
		if err := w.step(); err != nil {
			return err
		}
	}
	w.frames += steps
	return nil
}

func (w *frameWorkload) traffic() (traffic, error) {
	frames := float64(w.frames)
	return traffic{messages: frames * float64(w.messages), frames: frames, bytes: frames * float64(w.size)}, nil
}

func (w *frameWorkload) close() error { return nil }

// mailboxWorkload sends batches to an actor that reads each vote. A payload would pass
// by reference, so its size makes no difference here.
type mailboxWorkload struct {
	root  *actor.RootContext
	pid   *actor.PID
	batch *batch
	sent  int
	count chan int // the answer to a countWanted
}

type countWanted struct{}

// mailboxWindow bounds the mailbox, which does not bound itself.
const mailboxWindow = 4096

func openMailbox(_ context.Context, b batch) (workload, error) {
	w := &mailboxWorkload{root: newActorRoot(), batch: &b, count: make(chan int, 1)}
	votes := 0
	w.pid = w.root.Spawn(actor.PropsFromFunc(func(ctx actor.Context) {
		switch m := ctx.Message().(type) {
		case *batch:
			for i := range m.msgs {
				if m.msgs[i].Kind.IsVote() {
					votes++
				}
			}
		case countWanted:
			w.count <- votes
		}
	}))
	return w, nil
}

func newActorRoot() *actor.RootContext {
	silence := func(*actor.ActorSystem) *slog.Logger { return slog.New(slog.DiscardHandler) }
	return actor.NewActorSystem(actor.WithLoggerFactory(silence)).Root
}

func (w *mailboxWorkload) run(ctx context.Context, steps int) error {
	for ; steps > 0 && ctx.Err() == nil; steps -= mailboxWindow {
		for range min(steps, mailboxWindow) {
			w.root.Send(w.pid, w.batch)
			w.sent += len(w.batch.msgs)
		}
		w.root.Send(w.pid, countWanted{})
		if count := <-w.count; count != w.sent {
			return fmt.Errorf("the actor got %d votes of %d", count, w.sent)
		}
	}
	return ctx.Err()
}

func (w *mailboxWorkload) traffic() (traffic, error) { return traffic{messages: float64(w.sent)}, nil }

func (w *mailboxWorkload) close() error { return w.root.StopFuture(w.pid).Wait() }
