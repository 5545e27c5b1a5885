package bench

import (
	"github.com/dbft/dbft"
	"github.com/dbft/dbft/wire"
)

// traffic is what was sent. Messages travel in frames, and the frames' bytes in packets.
type traffic struct{ messages, frames, packets, bytes float64 }

func (t *traffic) addLink(link wire.Stats) {
	t.messages += float64(link.MessagesSent)
	t.frames += float64(link.FramesSent)
	t.packets += float64(link.PacketsSent)
	t.bytes += float64(link.BytesSent)
}

func (t *traffic) addNode(status dbft.Status) {
	for _, member := range status.Members {
		t.addLink(member.Link)
	}
}

func (t traffic) since(earlier traffic) traffic {
	return traffic{t.messages - earlier.messages, t.frames - earlier.frames, t.packets - earlier.packets, t.bytes - earlier.bytes}
}
