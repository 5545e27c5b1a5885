package sim

import (
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
)

// Attack is an attack on one binary consensus, by an adversary that controls the
// network and speaks for t members of 3t+1. Their own nodes are mute.
type Attack string

// The attacks.
const (
	// Split is the counter-example in the paper's appendix.
	Split Attack = "splitter"
	// Strand leaves a member in need of an echo from one that has halted. It takes n = 4.
	Strand Attack = "strander"
)

// attacker carries out an attack. It takes over all that correct members send.
type attacker interface {
	transmit(from, to int, msgs []message.Message)
}

func newAttacker(w *world) attacker {
	switch w.Attack {
	case Split:
		return &splitter{world: w, delay: w.Delay}
	case Strand:
		return newStrander(w)
	}
	return nil
}

// forge has a vote of every faulty member reach some members at a given time.
func (w *world) forge(at time.Duration, kind message.Kind, round int, v instance.Bit, members ...int) {
	vote := message.Message{Kind: kind, Slot: Binary.slot(), Round: round, Bits: v.Set()}
	w.at(at, func() {
		for from := range w.Members {
			for _, to := range members {
				if !w.isCorrect(from) {
					w.net.launch(from, to, []message.Message{vote}, w.now)
				}
			}
		}
	})
}
