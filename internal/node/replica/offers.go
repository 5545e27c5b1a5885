package replica

import (
	"encoding/binary"
	"slices"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/snapshot"
)

// offers is what a member says about snapshots. The zero value is not sent at the start of a session.
type offers struct {
	needs
	held []snapshot.Offer
}

type needs struct {
	// Spacing is that at which it needs snapshots to prune, or 0.
	Spacing uint64
	// Pin is the height of a snapshot that it is fetching or has gone on from, until it has caught up.
	Pin uint64
	// Common is the height of its newest common snapshot, or 0.
	Common uint64
	// NeedsBlocks means that its application cannot go on from a snapshot.
	NeedsBlocks bool
}

func (o *offers) equal(other *offers) bool {
	return o.needs == other.needs && slices.Equal(o.held, other.held)
}

func (o *offers) message() message.Message {
	payload, _ := binary.Append(nil, binary.LittleEndian, o.needs)
	payload, _ = binary.Append(payload, binary.LittleEndian, o.held)
	return message.Message{Kind: message.Offers, Slot: logSlot(0), Digest: instance.Sum(payload), Payload: payload}
}

func parseOffers(payload []byte) (o offers, ok bool) {
	read, err := binary.Decode(payload, binary.LittleEndian, &o.needs)
	rest, size := payload[read:], binary.Size(snapshot.Offer{})
	if err != nil || len(rest)%size != 0 || len(rest)/size > maxOffers || o.Pin > maxHeight {
		return o, false
	}
	o.held = make([]snapshot.Offer, len(rest)/size)
	_, err = binary.Decode(rest, binary.LittleEndian, o.held)
	return o, err == nil
}

// at returns the snapshot at a height, or one without parts.
func (o *offers) at(height uint64) snapshot.Offer {
	if i := slices.IndexFunc(o.held, func(h snapshot.Offer) bool { return h.Height == height }); i >= 0 {
		return o.held[i]
	}
	return snapshot.Offer{Height: height}
}

// covers reports whether there are all the parts that a snapshot has.
func (o *offers) covers(wanted *snapshot.Offer) bool {
	held := o.at(wanted.Height)
	return held.IDs[snapshot.Log] == wanted.IDs[snapshot.Log] && (!wanted.Has(snapshot.App) || held == *wanted)
}
