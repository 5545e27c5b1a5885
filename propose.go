package dbft

import (
	"bytes"
	"context"
	"fmt"
	"math"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/wire"
)

// Propose runs one consensus, apart from the log, and returns the decision: a valid
// value that some member proposed, the same at all correct members. If they all
// propose the same value, that is the one.
//
// Every correct member must call it with the same slot. Only a node's first proposal
// for a slot counts; a later call returns the decision again. If ctx has ended already,
// nothing is proposed. If it ends later, the proposal stands.
//
// Members keep the 256 highest slots of each kind of call, so number them upwards. A call
// for a slot that they have left behind fails with ErrSlotRetired. A node keeps older slots
// while calls wait in them, up to 1,024 in all. A call beyond that fails with ErrBusy: make
// it again, for the other members may need it. But at that limit the lowest call gives way,
// with ErrSlotRetired, if hundreds of later ones have ended, if it waits for another member's
// Broadcast, or if the new call is not for the highest slot.
//
// A change of members retires the slots that are in use. Calls for higher ones go on among the new members.
func (n *Node) Propose(ctx context.Context, slot uint64, value []byte) ([]byte, error) {
	return n.requestValue(ctx, valueRequest(wire.LaneQuorum, slot, 0, value))
}

// ProposeFirst is Propose by the paper's rule: the accepted value of the member with
// the lowest number wins. It waits for fewer members, but a faulty member's valid
// value can win even when all correct ones propose the same.
func (n *Node) ProposeFirst(ctx context.Context, slot uint64, value []byte) ([]byte, error) {
	return n.requestValue(ctx, valueRequest(wire.LaneFirst, slot, 0, value))
}

// ProposeBit runs one binary consensus. The decision is a correct member's proposal.
// Slots work as in Propose.
func (n *Node) ProposeBit(ctx context.Context, slot uint64, bit bool) (bool, error) {
	result, err := n.requestOnce(ctx, bitRequest(wire.LaneBit, slot, bit))
	return result.Bits.Has(1), err
}

// Broadcast runs one reliable broadcast and returns the sender's value. Every correct
// member calls it with the same slot and sender; value counts at the sender alone.
// If the sender is faulty, either all correct members get the same value, or none
// returns. Slots work as in Propose, and all senders can share one.
func (n *Node) Broadcast(ctx context.Context, slot uint64, sender int, value []byte) ([]byte, error) {
	return n.requestValue(ctx, valueRequest(wire.LaneRB, slot, sender, value))
}

func valueRequest(lane wire.Lane, slot uint64, sender int, value []byte) replica.Request {
	return replica.Request{Slot: wire.Slot{Lane: lane, Number: slot}, Sender: sender, Value: bytes.Clone(value)}
}

func bitRequest(lane wire.Lane, slot uint64, bit bool) replica.Request {
	q := replica.Request{Slot: wire.Slot{Lane: lane, Number: slot}}
	if bit {
		q.Bit = instance.Bit(1)
	}
	return q
}

func (n *Node) requestValue(ctx context.Context, q replica.Request) ([]byte, error) {
	result, err := n.requestOnce(ctx, q)
	return bytes.Clone(result.Value), err
}

func (n *Node) requestOnce(ctx context.Context, q replica.Request) (replica.Result, error) {
	results := make(chan replica.Result, 1)
	n.request(ctx, q, func(r replica.Result) bool {
		results <- r
		return false
	})
	result, err := await(ctx, n, results)
	if err != nil {
		return result, n.explain(err, fmt.Sprintf("the outcome of slot %d, in which every correct member must make this call", q.Slot.Number))
	}
	return result, result.Err
}

// request gives reply the request's results, or the reason why it is refused.
func (n *Node) request(ctx context.Context, q replica.Request, reply func(replica.Result) (more bool)) {
	var err error
	switch lane := q.Slot.Lane; {
	case ctx.Err() != nil:
		err = ctx.Err()
	case q.Sender < 0:
		err = fmt.Errorf("sender %d is %w: members are numbered from 0", q.Sender, ErrInvalid)
	case q.Slot.Number == math.MaxUint64: // it could never be retired
		err = fmt.Errorf("slot %d is %w", q.Slot.Number, ErrTooLarge)
	case lane == wire.LaneQuorum, lane == wire.LaneFirst:
		err = n.check("value", q.Value, n.engine.CheckValue)
	default:
		err = n.check("value", q.Value, nil)
	}
	if err != nil {
		reply(replica.Result{Slot: q.Slot, Sender: q.Sender, Err: err})
		return
	}
	q.Abandoned = func() bool { return ctx.Err() != nil }
	n.engine.Request(ctx, q, reply)
}
