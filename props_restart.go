package dbft

import (
	"errors"
	"sync"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/dbft/dbft/internal/callback"
)

// pastRuns is what the actors of one Props pass on to each other.
type pastRuns struct {
	mu      sync.Mutex
	hasRun  bool
	said    uint64 // by App.Applied, at the last start
	applied progress
	ahead   error // unless nil, the App was ahead of the chain with what it said
}

// start starts a node that goes on where the last one ended.
func (p *pastRuns) start(spawner actor.SpawnerContext, cfg Config) (*Node, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.hasRun {
		cfg.Existing, cfg.Rejoin = cfg.Dir != "", cfg.Dir == ""
	}
	cfg, said, err := cfg.prepare()
	switch {
	case err != nil:
		return nil, err
	case said != p.said:
		p.said, p.ahead = said, nil
		p.applied.Store(said)
	case p.ahead != nil: // the chain may have grown since, and would hide it
		return nil, p.ahead
	}
	node, err := start(spawner, cfg, &p.applied)
	p.hasRun = p.hasRun || err == nil
	return node, err
}

func (p *pastRuns) end(failure error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if errors.Is(failure, callback.ErrAhead) {
		p.ahead = failure
	}
}
