package faulty

import (
	"slices"

	"github.com/dbft/dbft/wire"
)

// withholds reports whether a withholding member keeps p back. Its proposal goes
// to its accomplices, and to just enough correct members for a quorum of ECHOs.
// The rest have to fetch it, and get no answer here.
func (a *Adversary) withholds(p *Packet) bool {
	if p.Message.Kind != wire.Init {
		return p.Message.Kind.HasPayload()
	}
	rank := slices.Index(a.correct, p.To)
	if rank < 0 {
		return a.members[p.To] != Withhold
	}
	needed := a.group.EchoQuorum() - len(membersThat(a.members, Withhold))
	start := a.random.about(&p.Message).below(len(a.correct))
	return (start+rank)%len(a.correct) >= needed
}
