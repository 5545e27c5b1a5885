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

// What an operator can do about damage that a node cannot repair.
const (
	RejoinAdvice = "to mend it, move the data folder away and start with `cluster node --rejoin` (Config.Rejoin), which fetches the chain from the other members"
	NoCopyAdvice = "bring back a member that has one; or rejoin, if the others have pruned it; or else turn to a backup: docs/storage.md says how, and when that takes `cluster restore`"
)

// DamageError says where stored data is not what was written. It matches [ErrDamaged].
type DamageError struct {
	File    string
	Offset  int64
	Problem string
	// Height is the block that cannot be read, if a [Mender] can repair it, and else 0.
	Height uint64
	// rebuildable is set for the index, which the block log can restore.
	rebuildable bool
}

func (e *DamageError) Error() string {
	mend := RejoinAdvice
	if e.rebuildable {
		mend = "a node that runs on the folder rebuilds this file"
	} else if e.Height > 0 {
		mend = fmt.Sprintf("a node that runs on the folder repairs block %d from another member's copy; if none comes, %s", e.Height, NoCopyAdvice)
	}
	return fmt.Sprintf("%s is damaged at offset %d: %s; %s", e.File, e.Offset, e.Problem, mend)
}

func (*DamageError) Unwrap() error { return ErrDamaged }

// DamagedHeight returns the block whose repair would end an error, or 0.
func DamagedHeight(err error) uint64 {
	if damage, ok := errors.AsType[*DamageError](err); ok {
		return damage.Height
	}
	return 0
}

// inBlock notes in an error, if it is about damage, which block that is in.
func inBlock(height uint64, err error) error {
	if damage, ok := errors.AsType[*DamageError](err); ok {
		damage.Height = height
	}
	return err
}

func isIndexDamage(err error) bool {
	damage, ok := errors.AsType[*DamageError](err)
	return ok && damage.rebuildable
}

func isPruned(err error) bool {
	_, ok := errors.AsType[*PrunedError](err)
	return ok
}

// unlessDamage is for a caller that can do without what is damaged.
func unlessDamage(err error) error {
	if errors.Is(err, ErrDamaged) {
		return nil
	}
	return err
}

// refusal names the folder in one of the errors above.
func refusal(dir string, reason error) error { return fmt.Errorf("data folder %s: %w", dir, reason) }

func newerFormat(file string, version, variant int) error {
	return fmt.Errorf("%s was %w: it has format %d.%d, and this program reads format %d.%d; upgrade the program",
		file, ErrNewerFormat, version, variant, formatVersion, formatVariant)
}
