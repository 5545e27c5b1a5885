package harness

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"
)

// Rot lets change alter one of a data folder's files in place. Its node may be running.
func Rot(t testing.TB, dir, name string, change func(content []byte)) {
	t.Helper()
	path := filepath.Join(dir, name)
	content, err := os.ReadFile(path)
	Must(t, err)
	change(content)
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	Must(t, err)
	_, err = file.Write(content)
	Must(t, errors.Join(err, file.Close()))
}

// FirstBlocks is the first file of the block log.
const FirstBlocks = "blocks-0000000000"

// RotTx flips a bit in a transaction, where an idle member's block log holds it.
func RotTx(t testing.TB, dir, tx string) {
	t.Helper()
	Rot(t, dir, FirstBlocks, func(content []byte) {
		at := bytes.Index(content, []byte(tx))
		if at < 0 {
			t.Fatalf("%.40q is not in the block log of %s", tx, dir)
		}
		content[at] ^= 1
	})
}
