package bench

import (
	"context"
	"crypto/rand"
	"fmt"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/wire"
)

// MessageLayers lists the layers that [Messages] measures, from the bottom up.
func MessageLayers() []string {
	return []string{"codec", "mac", "mailbox", "link", "mesh", "bv", "rb", "binary"}
}

type messageCase struct {
	layer, name string
	ops         int // in one step
	open        func(context.Context) (workload, error)
}

const (
	largestPayload = mebibyte
	// largestStep leaves out the cases that a large cluster cannot hold in one process.
	largestStep = 256 * mebibyte
)

func messageCases(cluster testbed.Config) (cases []messageCase) {
	vote, votes, bitSet := singleVotes(1), singleVotes(1024), votesAsBitSet(100)
	small, medium, large := payloadOf("256 B", 256), payloadOf("16 KiB", 16<<10), payloadOf("1 MiB", largestPayload)
	all := []batch{vote, votes, bitSet, small, medium, large}
	pair := testbed.Config{N: 2, Network: cluster.Network}

	add := func(layer string, links int, batches []batch, open func(context.Context, batch) (workload, error)) {
		for _, b := range batches {
			if links*b.payloadSize() <= largestStep {
				cases = append(cases, messageCase{layer, b.name, links * len(b.msgs), func(ctx context.Context) (workload, error) { return open(ctx, b) }})
			}
		}
	}
	add("codec", 1, all, openCodec)
	add("mac", 1, all, openMAC)
	add("mailbox", 1, []batch{vote, votes}, openMailbox)
	add("link", 1, all, func(ctx context.Context, b batch) (workload, error) { return openMesh(ctx, pair, 1, b) })
	add("mesh", cluster.N*(cluster.N-1), []batch{vote, votesAsBitSet(cluster.N), small, medium, large},
		func(ctx context.Context, b batch) (workload, error) { return openMesh(ctx, cluster, cluster.N, b) })

	instances := func(layer, name string, e exchange) {
		cases = append(cases, messageCase{layer, name, 1, func(ctx context.Context) (workload, error) { return openInstances(ctx, cluster, e) }})
	}
	instances("bv", "one bit", bvBroadcast())
	for _, b := range []batch{small, medium, large} {
		instances("rb", b.name, reliableBroadcast(cluster.N, b.msgs[0].Payload))
	}
	instances("binary", "all propose 1", binaryConsensus(func(int) bool { return true }))
	instances("binary", "half propose 1", binaryConsensus(func(node int) bool { return node%2 == 1 }))
	return cases
}

// batch is the messages that are handed to a layer in one call.
type batch struct {
	name string
	msgs []wire.Message
}

func (b batch) payloadSize() int { return len(b.msgs[0].Payload) }

// oldHeight makes slot numbers as long as a busy cluster's.
const oldHeight = 1_000_000

func auxVote(height uint64, index int) wire.Message {
	return wire.Message{Kind: wire.Aux, Slot: wire.Slot{Number: height}, Index: index, Round: 1, Bits: instance.Both}
}

// singleVotes are each for another height, so that no two share an entry of a frame.
func singleVotes(count int) batch {
	b := batch{name: fmt.Sprintf("%d single votes", count)}
	if count == 1 {
		b.name = "1 vote"
	}
	for i := range count {
		b.msgs = append(b.msgs, auxVote(oldHeight+uint64(i), i%4))
	}
	return b
}

// votesAsBitSet are the same vote for all instances of one height.
func votesAsBitSet(count int) batch {
	b := batch{name: fmt.Sprintf("bit set of %d votes", count)}
	for i := range count {
		b.msgs = append(b.msgs, auxVote(oldHeight, i))
	}
	return b
}

func payloadOf(name string, size int) batch {
	payload := make([]byte, size)
	rand.Read(payload)
	return batch{name, []wire.Message{{Kind: wire.Init, Slot: wire.Slot{Number: oldHeight}, Digest: instance.Sum(payload), Payload: payload}}}
}
