package dbft

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/dbft/dbft/wire"
)

// Local is a whole cluster in one process, for tests and experiments.
type Local struct {
	// Nodes has each member's node at the index of its number. That of a removed member stays, and has
	// stopped. It is nil only for a later member that could not start, or that Local did not add.
	Nodes []*Node

	configs []Config
	options []func(int, *Config)
}

// StartLocal starts n nodes with new keys, linked by QUIC on free loopback ports.
// Each option is called with each node's number and Config, in the nodes' order,
// before that node starts. The nodes may not all be linked yet when it returns: see WaitReady.
func StartLocal(ctx context.Context, n int, options ...func(i int, cfg *Config)) (_ *Local, err error) {
	if n < 1 || n > MaxMembers {
		return nil, fmt.Errorf("%w: a cluster has 1 to %d members, not %d", ErrConfig, MaxMembers, n)
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	network, addresses, err := wire.Loopback(n)
	if err != nil {
		return nil, err
	}
	keys, members := make([]PrivateKey, n), make([]Member, n)
	for i := range n {
		keys[i] = GenerateKey()
		members[i] = Member{Address: addresses[i], Key: keys[i].Public()}
	}
	l := &Local{options: slices.Clone(options)}
	defer func() {
		if len(l.Nodes) < n { // also if an option has panicked
			err = errors.Join(err, l.Close())
		}
	}()
	for i := range n {
		cfg := Config{Members: members, Key: keys[i], Network: network}
		for _, option := range options {
			option(i, &cfg)
		}
		node, err := Start(ctx, cfg)
		if err != nil {
			return nil, fmt.Errorf("node %d: %w", i, err)
		}
		l.Nodes, l.configs = append(l.Nodes, node), append(l.configs, cfg)
	}
	return l, nil
}

// WaitReady is [Node.WaitReady] for each current member's node in turn.
func (l *Local) WaitReady(ctx context.Context) error {
	for i, node := range l.members(l.epoch()) {
		if err := node.WaitReady(ctx); err != nil {
			return fmt.Errorf("node %d: %w", i, err)
		}
	}
	return nil
}

// Restart closes node i, if it still runs, and puts a new one with the same Config,
// changed by the options, into Nodes[i]. A node without a Dir rejoins. Nothing else
// may use Nodes[i] meanwhile. As at any start, the App gets the blocks after the height
// that its Applied then returns or, if those are pruned, first a snapshot.
// One that has missed a change, or rejoins, gets a fresh invitation. For a former member the error is ErrRemoved.
func (l *Local) Restart(ctx context.Context, i int, options ...func(cfg *Config)) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if i < 0 || i >= len(l.configs) || l.configs[i].Key == (PrivateKey{}) {
		return fmt.Errorf("%w: Local has started no node %d", ErrConfig, i)
	}
	cfg, old, latest := l.configs[i], l.Nodes[i], l.epoch()
	if _, isMember := latest.member(cfg.Key.Public()); !isMember {
		return fmt.Errorf("node %d: %w", i, ErrRemoved)
	}
	if old != nil {
		_ = old.Close() // if it had failed, that is why it is restarted
		cfg.Rejoin = cfg.Dir == ""
	}
	if latest.Number > 0 && (old == nil || cfg.Rejoin || old.Membership().Epoch.Number < latest.Number) {
		cfg.Invitation = &latest
	}
	for _, option := range options {
		option(&cfg)
	}
	node, err := Start(ctx, cfg)
	if err == nil {
		l.Nodes[i] = node
	}
	return err
}

// Close closes all nodes, and returns the errors of those that had failed.
func (l *Local) Close() error {
	errs := make([]error, len(l.Nodes))
	var closing sync.WaitGroup
	for i, node := range l.Nodes {
		if node != nil {
			closing.Go(func() { errs[i] = node.Close() })
		}
	}
	closing.Wait()
	return errors.Join(errs...)
}
