package instance

// MaxMembers is the size of the largest group.
const MaxMembers = 256

// Group is one member's view of the membership: N members numbered from 0, of
// which it is number Self. Every threshold of the protocol is defined here.
type Group struct {
	N, Self int
}

// T is the number of faulty members that the group tolerates: the largest t < n/3.
func (g Group) T() int { return (g.N - 1) / 3 }

// OneCorrect is t+1: so many members include a correct one.
func (g Group) OneCorrect() int { return g.T() + 1 }

// MostlyCorrect is 2t+1: so many members include t+1 correct ones.
func (g Group) MostlyCorrect() int { return 2*g.T() + 1 }

// Quorum is n−t: the most members that one can wait for.
func (g Group) Quorum() int { return g.N - g.T() }

// EchoQuorum is the smallest count above (n+t)/2: two such sets share a correct
// member. It equals 2t+1 only when n = 3t+1.
func (g Group) EchoQuorum() int { return (g.N+g.T())/2 + 1 }

// Coordinator is the weak coordinator of a round. Rounds count from 1.
func (g Group) Coordinator(round int) int { return (round - 1) % g.N }

// Has reports whether member is a number in the group.
func (g Group) Has(member int) bool { return member >= 0 && member < g.N }
