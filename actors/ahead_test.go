package actors

import (
	"errors"
	"testing"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/callback"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/node/store"
)

func TestJumpDoesNotHideThatTheApplicationIsOfAnotherChain(t *testing.T) {
	const applied = 100
	for _, c := range []struct {
		reached, jump uint64
		want          error
	}{{50, 50, nil}, {50, applied, callback.ErrAhead}, {50, 200, callback.ErrAhead}, {applied, 200, nil}} {
		s := newHeadStart(&replica.Config{Group: instance.Group{N: 4}, AppHeight: applied}, 0)
		s.reached = c.reached
		if err := s.check(&store.Group{Jump: &store.Jump{Height: c.jump}}, &replica.Status{Epoch: new(chain.Epoch), Group: instance.Group{N: 4}}); !errors.Is(err, c.want) {
			t.Errorf("%+v: %v", c, err)
		}
	}
}
