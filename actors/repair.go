package actors

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/dbft/dbft/internal/node/alarm"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/node/store"
)

const (
	// readPatience is how long a reader other than the application waits for a repair.
	readPatience = 5 * time.Second
	// failurePause follows a repair that fails for another reason than damage, such as a full disk.
	failurePause = time.Second
	// watermarkInterval is how long a record of the journal can be lost and pass for a torn write.
	watermarkInterval = 500 * time.Millisecond

	maxSuspects = 64
)

// repairs is how the rest of a node reaches the goroutine that repairs its blocks.
type repairs struct {
	suspects chan uint64
	fetched  chan *chain.Block
	swept    chan struct{} // damaged blocks may have been pruned
	// news is closed, and replaced, when a block may have become readable.
	news atomic.Pointer[chan struct{}]

	holdsUpApp, holdsUpVotes atomic.Bool
	hasNoCopies              bool // the hub's
}

func newRepairs() *repairs {
	r := &repairs{suspects: make(chan uint64, maxSuspects), fetched: make(chan *chain.Block, replica.MaxRepairs), swept: make(chan struct{}, 1)}
	r.news.Store(new(make(chan struct{})))
	return r
}

// holdUp reports whether the node waits for a repair before any transaction can get its receipt.
func (r *repairs) holdUp() bool { return r.holdsUpApp.Load() || r.holdsUpVotes.Load() }

// offer sends an item if there is room.
func offer[T any](queue chan<- T, item T) {
	select {
	case queue <- item:
	default:
	}
}

// repairLoop examines the blocks that could not be read, stores their copies, and scrubs.
func (n *Node) repairLoop() {
	disk, ok := n.cfg.Store.(*store.Disk)
	if !ok {
		return
	}
	n.workers.Go(func() { n.watermarkLoop(disk) })
	sweepsDue := disk.SweepsDue()
	n.workers.Go(func() { n.sweepLoop(disk, sweepsDue) })
	mender := store.NewMender(n.ctx, disk, n.cfg.Replica.Rules(), n.logRepair)
	snapshots := &shelfScrub{shelf: disk.Shelf(), lost: n.lostSnapshot}
	scrub, timer := newScrub(disk, mender.Examine, snapshots.examine), time.NewTimer(time.Nanosecond) // not 0: see wire.sleep
	defer timer.Stop()
	var known []store.Damage
	for {
		var suspect uint64
		var err error
		select {
		case suspect = <-n.repairs.suspects:
			_, err = mender.Examine(suspect)
		case <-n.repairs.swept:
			if len(known) > 0 {
				_, err = mender.Examine(0)
			}
		case b := <-n.repairs.fetched:
			err = mender.Mend(b)
			scrub.hasten()
		case <-timer.C:
			var pause time.Duration
			pause, err = scrub.step()
			timer.Reset(pause)
		case <-n.ctx.Done():
			return
		}
		if err != nil {
			n.cfg.Logger.Warn("cannot check or repair a block", "error", err)
			select {
			case <-time.After(failurePause):
			case <-n.ctx.Done():
			}
		}
		damaged := mender.Damaged()
		isWhole := suspect != 0 && !slices.ContainsFunc(damaged, func(d store.Damage) bool { return d.Height == suspect })
		if isWhole || !slices.Equal(damaged, known) {
			known = damaged
			n.tell(examined{damaged: damaged})
			close(*n.repairs.news.Swap(new(make(chan struct{}))))
		}
	}
}

func (n *Node) watermarkLoop(disk *store.Disk) {
	ticker := time.NewTicker(watermarkInterval)
	defer ticker.Stop()
	each(n, ticker.C, func(time.Time) bool {
		if err := disk.Watermark(); err != nil {
			n.cfg.Logger.Warn("cannot note the journal's length", "error", err)
		}
		return true
	})
}

// sweepLoop prunes beside the goroutine that appends. It tries again after a failure, since an idle chain would not ask.
func (n *Node) sweepLoop(disk *store.Disk, due <-chan struct{}) {
	var retry <-chan time.Time
	for pause := failurePause; ; {
		select {
		case <-due:
		case <-retry:
			retry, pause = nil, min(2*pause, maxRest)
		case <-n.ctx.Done():
			return
		}
		if err := disk.Sweep(n.ctx); err == nil {
			pause = failurePause
		} else if retry == nil {
			n.cfg.Logger.Warn("cannot prune", "error", err)
			retry = time.After(pause)
		}
		offer(n.repairs.swept, struct{}{})
	}
}

func (n *Node) logRepair(height uint64) {
	if height == 0 {
		n.cfg.Logger.Warn("rebuilt the damaged index")
	} else {
		n.cfg.Logger.Warn("repaired a damaged block", "height", height)
	}
}

// ReadBlock returns a committed block. If that is damaged, it waits a little for the repair.
func (n *Node) ReadBlock(ctx context.Context, height uint64) (*chain.Block, error) {
	b, err := n.blockNow(height)
	if store.DamagedHeight(err) == 0 {
		return b, err
	}
	patient, cancel := context.WithTimeout(ctx, readPatience)
	defer cancel()
	if b, err = n.awaitRepair(patient, height); err != nil && ctx.Err() != nil {
		return nil, ctx.Err()
	}
	return b, err
}

// blockToApply waits for a repair for as long as it takes, since the application can skip no block.
func (n *Node) blockToApply(height uint64) (*chain.Block, error) {
	b, err := n.read(height)
	if store.DamagedHeight(err) == 0 {
		return b, err
	}
	n.repairs.holdsUpApp.Store(true)
	defer n.repairs.holdsUpApp.Store(false)
	return n.awaitRepair(context.Background(), height)
}

// awaitRepair returns a block once it can be read, or the damage if the context ends first.
func (n *Node) awaitRepair(ctx context.Context, height uint64) (*chain.Block, error) {
	for {
		news := *n.repairs.news.Load()
		b, err := n.blockNow(height)
		if store.DamagedHeight(err) == 0 {
			return b, err
		}
		for suspects := n.repairs.suspects; news != nil; {
			select {
			case suspects <- height:
				suspects = nil
			case <-news:
				news = nil
			case <-ctx.Done():
				return nil, err
			case <-n.ctx.Done():
				return nil, context.Cause(n.ctx)
			}
		}
	}
}

// showDamage keeps the alarm in step with the replica.
func (n *Node) showDamage(d replica.Damage) {
	text := describeDamage(d)
	n.repairs.holdsUpVotes.Store(d.Needed != 0)
	n.alarms.set(alarm.DamagedBlocks, text)
	if len(d.Missing) > 0 && !n.repairs.hasNoCopies {
		n.cfg.Logger.Error(text, "alarm", alarm.DamagedBlocks)
	}
	n.repairs.hasNoCopies = len(d.Missing) > 0
}

func describeDamage(d replica.Damage) string {
	if len(d.Heights) == 0 {
		return ""
	}
	text := "the data folder has damaged blocks: " + describeRuns(d.Heights)
	if d.Needed != 0 {
		text += fmt.Sprintf("; this node cannot vote until block %d is repaired", d.Needed)
	}
	if len(d.Missing) == 0 {
		return text + "; it repairs them from the other members' copies"
	}
	return fmt.Sprintf("%s; for heights %s no linked member has sent a copy: %s", text, describeRuns(d.Missing), store.NoCopyAdvice)
}

// describeRuns writes ascending heights as "3, 7-9", and only counts what would make that long.
func describeRuns(heights []uint64) string {
	const maxRuns = 16
	var runs []string
	for len(heights) > 0 && len(runs) < maxRuns {
		count := 1
		for count < len(heights) && heights[count] == heights[count-1]+1 {
			count++
		}
		run := fmt.Sprint(heights[0])
		if count > 1 {
			run += fmt.Sprint("-", heights[count-1])
		}
		runs, heights = append(runs, run), heights[count:]
	}
	if len(heights) > 0 {
		return fmt.Sprintf("%s and %d more", strings.Join(runs, ", "), len(heights))
	}
	return strings.Join(runs, ", ")
}
