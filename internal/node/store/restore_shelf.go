package store

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"

	"github.com/dbft/dbft/internal/node/snapshot"
)

// restoreShelf leaves the shelf with the source's snapshots, and with those of its own that are known to be sound.
func (d *Disk) restoreShelf(ctx context.Context, own []snapshot.Held, source *verifiedFolder) error {
	shelf := d.shelf
	for _, held := range shelf.List() {
		hasOtherApp := func(h snapshot.Held) bool {
			return h.Height == held.Height && h.Has(snapshot.App) && h.IDs[snapshot.App] != held.IDs[snapshot.App]
		}
		var err error
		if !slices.Contains(own, held) {
			err = shelf.Drop(held.Height, snapshot.App, snapshot.Log)
		} else if slices.ContainsFunc(source.Snapshots, hasOtherApp) {
			err = shelf.Drop(held.Height, snapshot.App)
		}
		if err != nil {
			return err
		}
	}
	if err := errors.Join(shelf.Abandon(), shelf.Sweep(math.MaxUint64)); err != nil {
		return err
	}
	from := source.reader.Shelf()
	for _, held := range source.Snapshots {
		if held.Height+1 < d.First() {
			continue
		}
		for _, part := range partsOf(held) {
			if err := copyPart(ctx, shelf, from, held.Offer, part); err != nil {
				return err
			}
		}
	}
	return nil
}

func copyPart(ctx context.Context, to, from *snapshot.Shelf, o snapshot.Offer, part snapshot.Part) error {
	if slices.ContainsFunc(to.List(), func(h snapshot.Held) bool { return h.IDs[part] == o.IDs[part] }) {
		return nil
	}
	download, err := to.Begin(o, part)
	if err != nil {
		return err
	}
	for number := range download.Missing(0) {
		data, digest, err := from.Piece(o.IDs[part], number)
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		piece, _ := download.Take(number, digest, data) // the source has checked it against the same ID
		if err := to.Put(piece); err != nil {
			return err
		}
	}
	return to.Finish()
}
