package sim

import (
	"fmt"
	"testing"
	"time"

	"github.com/dbft/dbft/internal/lab/faulty"
)

func TestTargetLargeTransactionsKeepThePace(t *testing.T) {
	for _, b := range []faulty.Behavior{faulty.Mute, faulty.Censoring} {
		for _, n := range []int{7, 10} {
			t.Run(fmt.Sprintf("%s/n=%d", b, n), func(t *testing.T) {
				s := defaultLog(n, b, 0)
				s.Delay = 25 * ms
				for at, turn := 50*ms, 0; at < warmUp+2*time.Second; at, turn = at+5*s.Delay/time.Duration(n), turn+1 {
					if s.isCorrect(turn % n) {
						s.give(at, turn%n, sized(fmt.Sprint("tx", turn), 40<<10))
					}
				}
				outcome := measure(t, s)
				keepPace(t, s, outcome, s.correct()...)
				atMost(t, "bytes sent", outcome.BytesSent, (n-1)*outcome.BytesCommitted*115/100)
			})
		}
	}
}
