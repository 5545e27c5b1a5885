package replica

import "github.com/dbft/dbft/instance"

// FaultKinds lists all that a peer can be blamed for.
func FaultKinds() []instance.FaultKind {
	return []instance.FaultKind{
		instance.MalformedVote, instance.ConflictingVote, instance.WrongSender, instance.InvalidProposal,
		OutsideWindow, WrongBlock, WrongSnapshot, BadFrame, NotReading,
	}
}
