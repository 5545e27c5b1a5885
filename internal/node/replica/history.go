package replica

import (
	"slices"

	"github.com/dbft/dbft/internal/node/chain"
)

// history remembers the anchors of the latest blocks, and that of height 0 among them.
type history struct {
	height  uint64
	anchors []chain.Anchor // up to height
}

func (h *history) add(a chain.Anchor) {
	h.height++
	h.anchors = append(h.anchors, a)
	h.anchors = h.anchors[max(len(h.anchors)-recentBlocks, 0):]
}

// replaceHead puts an epoch's first anchor in the place of the last of the epoch before. Of the
// earlier ones, only the hashes still mean anything.
func (h *history) replaceHead(a chain.Anchor) {
	h.anchors = append(slices.Clip(h.anchors[:len(h.anchors)-1]), a)
}

// oldest is the lowest height that is remembered.
func (h *history) oldest() uint64 { return h.height + 1 - uint64(len(h.anchors)) }

func (h *history) at(height uint64) *chain.Anchor { return &h.anchors[height-h.oldest()] }

func (h *history) head() *chain.Anchor { return h.at(h.height) }

// minus is a subtraction of heights that stops at 0.
func minus(height, distance uint64) uint64 { return height - min(height, distance) }
