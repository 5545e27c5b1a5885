package snapshot

import (
	"bytes"
	"testing"

	"github.com/dbft/dbft/internal/lab/simdisk"
)

// The replica plans Finish as soon as the last piece has come, before it hears of a Put that has failed.
func TestDownloadThatMetAFullDiskIsNotFinishedAndGoesOn(t *testing.T) {
	state := bytes.Repeat([]byte{1}, 5*chunk)
	source, disk := holding(t, simdisk.New(1), inWritesOf(chunk, state)), simdisk.New(1)
	offer := source.List()[0].Offer
	fetch := func(failing int) (s *Shelf, pieces int, err error) {
		s = must(Open(disk, "shelf", chunk))
		d := must(s.Begin(offer, App))
		for number := range d.Missing(0) {
			data, digest, _ := source.Piece(offer.IDs[App], number)
			piece, _ := d.Take(number, digest, data)
			if pieces++; number == failing {
				disk.FailAfter(0)
			}
			_ = s.Put(piece)
			disk.FailAfter(-1)
		}
		return s, pieces, s.Finish()
	}
	if s, _, err := fetch(6); err == nil || len(s.List()) > 0 {
		t.Fatalf("%v, and the shelf has %v", err, s.List())
	}
	if s, pieces, err := fetch(-1); err != nil || pieces != 1 || !bytes.Equal(must(readApp(s)), state) {
		t.Errorf("%v after %d more pieces", err, pieces)
	}
}
