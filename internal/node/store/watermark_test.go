package store

import (
	"slices"
	"testing"

	"github.com/dbft/dbft/internal/lab/simdisk"
)

func TestLostEndOfTheJournalIsNoTornWrite(t *testing.T) {
	disk, w := simdisk.New(1), newWorkload(1, 100)
	d := mustOpen(t, testDir, options(disk))
	marked := model{}.fill(t, d, w, 5)
	must(t, d.Watermark())
	changes := disk.Stats().Changes
	if must(t, d.Watermark()); disk.Stats().Changes != changes {
		t.Error("an idle store writes")
	}
	name, length := journalName(d.generation), d.journal.out.end()
	all := marked.fill(t, d, w, 1)

	zeroedFrom := func(offset int64) image {
		im := imageOf(disk)
		clear(im[name][offset:])
		return im
	}
	for offset := range length {
		if im := zeroedFrom(offset); slices.Max(imageOf(disk)[name][offset:length]) > 0 {
			wantDamage(t, refused(t, im), name, rejoin)
		}
	}
	mustHold(t, mustOpen(t, testDir, options(zeroedFrom(length).disk(1))), marked)
	mustHold(t, mustOpen(t, testDir, options(imageOf(disk).flip(watermarkName, 5).disk(1))), all)

	disk.Crash() // and the watermark is then that of an older segment
	mustOpen(t, testDir, options(disk))
	disk.Crash()
	mustHold(t, mustOpen(t, testDir, options(disk)), all)
}
