package store

import (
	"errors"
	"fmt"

	"github.com/dbft/dbft/internal/node/store/vfs"
)

// The reasons for which a data folder is refused.
var (
	ErrNoData      = errors.New("holds no data")
	ErrExists      = errors.New("already holds data")
	ErrLocked      = vfs.ErrLocked
	ErrForeign     = errors.New("belongs to another node")
	ErrNewerFormat = errors.New("written by a newer version")
	ErrDamaged     = errors.New("damaged")
)

// ErrClosed is what Append returns after Close.
var ErrClosed = errors.New("the store is closed")

// DamageError says where stored data is not what was written. It matches [ErrDamaged].
type DamageError struct {
	File    string
	Offset  int64
	Problem string
	// rebuildable is set for the index, which the block log can restore.
	rebuildable bool
}

func (e *DamageError) Error() string {
	mend := "move the data folder away and start with `cluster node --rejoin` (Config.Rejoin), which fetches the chain from the other members"
	if e.rebuildable {
		mend = "stop the node, delete this file if it is there, and start the node, which rebuilds it"
	}
	return fmt.Sprintf("%s is damaged at offset %d: %s; to mend it, %s", e.File, e.Offset, e.Problem, mend)
}

func (*DamageError) Unwrap() error { return ErrDamaged }

// refusal names the folder in one of the errors above.
func refusal(dir string, reason error) error { return fmt.Errorf("data folder %s: %w", dir, reason) }

func newerFormat(file string, version, epoch int) error {
	return fmt.Errorf("%s was %w: it has format %d and epoch %d, and this program reads format %d and epoch %d; upgrade the program",
		file, ErrNewerFormat, version, epoch, formatVersion, membershipEpoch)
}
