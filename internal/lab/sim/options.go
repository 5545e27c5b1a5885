package sim

import (
	"errors"
	"fmt"
	"slices"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
)

// Options fix some parts of a scenario. The seed picks whatever is left at zero,
// except under [Lockstep], where that is the log on four correct members.
type Options struct {
	Protocol Protocol
	Schedule Schedule
	N        int
	// Faulty makes so many members faulty, from member 0 on.
	Faulty   *int
	Behavior faulty.Behavior
}

// MaxN is the size of the largest cluster. A run's cost grows with the cube of it.
const MaxN = 32

// Protocols lists the protocols.
func Protocols() []Protocol {
	return []Protocol{Binary, Quorum, First, Log, Reads, App, Members, RB, BV}
}

// Schedules lists the schedules.
func Schedules() []Schedule { return []Schedule{Lockstep, Random, Adversarial} }

// Check reports what keeps the options from describing a run.
func (o Options) Check() error {
	if o.Behavior != faulty.Correct {
		if _, err := faulty.Parse(string(o.Behavior)); err != nil {
			return err
		}
	}
	switch most := (instance.Group{N: o.N}).T(); {
	case o.Protocol != "" && !slices.Contains(Protocols(), o.Protocol):
		return fmt.Errorf("unknown protocol %q: choose binary, quorum, first, log, reads, app, members, rb or bv", o.Protocol)
	case o.Schedule != "" && !slices.Contains(Schedules(), o.Schedule):
		return fmt.Errorf("unknown schedule %q: choose lockstep, random or adversarial", o.Schedule)
	case o.N < 0 || o.N > MaxN:
		return fmt.Errorf("the simulator runs 1 to %d nodes, not %d", MaxN, o.N)
	case o.leastFaulty() < 0:
		return errors.New("the number of faulty nodes cannot be negative")
	case o.N == 0 && o.leastFaulty() > (MaxN-1)/3:
		return fmt.Errorf("the simulator runs up to %d nodes, of which %d may be faulty, not %d", MaxN, (MaxN-1)/3, o.leastFaulty())
	case o.N > 0 && o.leastFaulty() > most:
		return fmt.Errorf("%d nodes tolerate %d faulty, not %d: fewer than a third may be faulty, so add nodes", o.N, most, o.leastFaulty())
	}
	return nil
}

func (o Options) leastFaulty() int {
	switch {
	case o.Faulty != nil:
		return *o.Faulty
	case o.Behavior != faulty.Correct:
		return 1
	}
	return 0
}

// Command returns the command line that replays one seed.
func (o Options) Command(seed uint64) string {
	command := fmt.Sprintf("cluster sim --seed %d", seed)
	if o.Protocol != "" {
		command += " --protocol " + string(o.Protocol)
	}
	if o.Schedule != "" {
		command += " --schedule " + string(o.Schedule)
	}
	if o.N != 0 {
		command += fmt.Sprintf(" -n %d", o.N)
	}
	if o.Faulty != nil {
		command += fmt.Sprintf(" --faulty %d", *o.Faulty)
	}
	if o.Behavior != faulty.Correct {
		command += " --behavior " + string(o.Behavior)
	}
	return command
}
