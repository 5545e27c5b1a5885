package harness

import (
	"bytes"
	"testing"
)

func TestCheckOfBallastCanFail(t *testing.T) {
	b := ballast{size: 100_000, seed: 1}
	var written bytes.Buffer
	Must(t, b.write(&written))
	state := written.Bytes()
	Must(t, b.check(bytes.NewReader(state)))
	if b.check(bytes.NewReader(state[:len(state)-1])) == nil || (ballast{b.size, 2}).check(bytes.NewReader(state)) == nil {
		t.Error("a short state passes, or another height's")
	}
}
