package dbft_test

import (
	"io"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

func TestRestoreEndsAnEarlierSnapshotsWriteFirst(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		var isCutOff, isWriting atomic.Bool
		handlers := make([]wire.Handler, 4)
		c := startPruning(t, 4, withTally(func(a *harness.Tally) {
			a.BeforeWrite = func(w io.Writer) (err error) {
				isWriting.Store(true)
				defer isWriting.Store(false)
				for ; err == nil && a.Restores.Load() == 0; time.Sleep(time.Second) {
					_, err = w.Write([]byte("more"))
				}
				return err
			}
			a.BeforeRestore = func(io.Reader) error {
				if isWriting.Load() {
					t.Error("Restore is called during a write")
				}
				return nil
			}
		}, 3), func(i int, cfg *dbft.Config) {
			cfg.Network = harness.Interceptor{
				Network: cfg.Network,
				OnJoin:  func(h wire.Handler) { handlers[i] = h },
				OnSend:  func(peer int, _ wire.Message) bool { return peer == 3 && isCutOff.Load() },
			}
		})
		c.grow()
		c.Await("it writes", isWriting.Load)
		isCutOff.Store(true)
		c.moveOn()
		for i := range 3 {
			handlers[i].Down(3, io.EOF)
			handlers[3].Down(i, io.EOF)
		}
		synctest.Wait()
		isCutOff.Store(false)
		for i := range 3 {
			handlers[3].Up(i)
			handlers[i].Up(3)
		}
		c.wantInStep(3)
		wantRestores(t, c.Tally(3), 1)
	})
}
