package store

import (
	"fmt"

	"github.com/dbft/dbft/internal/node/chain"
)

// A patch is a file that holds one repaired block, and is read in place of the block log. So a
// repair need not know where the lost records were, never writes near sound ones or on bad
// sectors, and is made by one rename, whatever the journal is doing.
const (
	patchesName    = "patches"
	patchDraftName = "new"
	kindPatch      = 'R'
)

func patchName(height uint64) string { return fmt.Sprintf("%010d", height) }

func (f *folder) patches() *folder {
	return &folder{fs: f.fs, dir: f.path(patchesName), label: f.label}
}

func (f *folder) writePatch(b *chain.Block) error {
	body := appendBytes(appendBytes(make([]byte, 0, b.Size()), b.Encoded), b.Summary)
	for _, batch := range b.Batches {
		body = appendBytes(body, batch.Payload)
	}
	if len(body) > maxBodySize {
		return fmt.Errorf("the %d bytes of block %d are more than a patch holds", len(body), b.Height)
	}
	patches := f.patches()
	if err := f.fs.MkdirAll(patches.dir); err != nil {
		return err
	}
	err := patches.appendTo(patchDraftName, 0, func(a *appender) error {
		a.write(f.salt().appendFrame(nil, kindPatch, int64(b.Height), body))
		a.write(body)
		return nil
	})
	if err != nil {
		return err
	}
	return patches.rename(patchDraftName, patchName(b.Height))
}

// readPatch returns nil unless a height has an intact patch, with this hash if that is known.
func (f *folder) readPatch(height uint64, hash chain.Hash) (*chain.Block, error) {
	patches, name, start := f.patches(), patchName(height), make([]byte, frameSize)
	if err := patches.read(name, start, 0); err != nil {
		return nil, unlessDamage(err)
	}
	frame, ok := f.salt().parseFrame(start, int64(height))
	if !ok || frame.kind != kindPatch || frame.newer() {
		return nil, nil
	}
	body := make([]byte, frame.size)
	if err := patches.read(name, body, frameSize); err != nil || checksum(body) != frame.bodySum {
		return nil, unlessDamage(err)
	}
	b := parsePatch(body)
	if b == nil || b.Height != height || hash != b.Hash && hash != (chain.Hash{}) {
		return nil, nil
	}
	return b, nil
}

func parsePatch(body []byte) *chain.Block {
	d := decoder{rest: body}
	header, err := chain.ParseHeader(d.bytes())
	if err != nil {
		return nil
	}
	summary, payloads := d.bytes(), make([][]byte, len(header.Parts))
	for i := range payloads {
		payloads[i] = d.bytes()
	}
	b, err := chain.NewBlock(header, payloads, summary)
	if err != nil || !d.done() {
		return nil
	}
	return b
}

// checkFinished refuses a patch whose summary cannot be derived until an earlier block is repaired.
func (f *folder) checkFinished(patch *chain.Block) error {
	if len(patch.Summary) > 0 {
		return nil
	}
	return inBlock(patch.Height, f.patches().damage(patchName(patch.Height), 0, "the block has no summary yet"))
}
