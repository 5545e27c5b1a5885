package dbft

import (
	"context"
	"errors"
	"fmt"
	"iter"

	"golang.org/x/sync/errgroup"

	"github.com/dbft/dbft/wire"
)

// Add has all running nodes approve a new member, starts its node, and returns its number. Its Config is
// changed by StartLocal's options and then by these. It may not have caught up yet: see WaitReady.
// If only its start fails, it is a member all the same, and Restart tries again.
//
// Nothing else may use Nodes during Add, Remove or Replace, though the nodes themselves may be in use.
func (l *Local) Add(ctx context.Context, options ...func(cfg *Config)) (int, error) {
	return l.add(ctx, Change{}, options)
}

// Remove has all running nodes approve the removal of member i, and returns once its node has stopped.
func (l *Local) Remove(ctx context.Context, i int) error {
	c, err := l.removal(i)
	if err != nil {
		return err
	}
	if _, err := l.enact(ctx, c); err != nil {
		return err
	}
	return l.awaitStop(ctx, i)
}

// Replace is Remove and Add in one change.
func (l *Local) Replace(ctx context.Context, i int, options ...func(cfg *Config)) (int, error) {
	c, err := l.removal(i)
	if err != nil {
		return 0, err
	}
	number, err := l.add(ctx, c, options)
	if err != nil {
		return number, err
	}
	return number, l.awaitStop(ctx, i)
}

func (l *Local) removal(i int) (Change, error) {
	for _, m := range l.epoch().Members {
		if m.Number == i {
			return Change{Remove: m.Key}, nil
		}
	}
	return Change{}, fmt.Errorf("%w: no current member has the number %d", ErrBadChange, i)
}

func (l *Local) add(ctx context.Context, c Change, options []func(*Config)) (int, error) {
	network, addresses, err := wire.Loopback(1)
	if err != nil {
		return 0, err
	}
	number := len(l.Nodes)
	for _, node := range l.members(l.epoch()) {
		number = max(number, len(node.Status().Members))
	}
	cfg := Config{Members: l.configs[0].Members, Key: GenerateKey(), Network: network}
	for _, option := range l.options {
		option(number, &cfg)
	}
	for _, option := range options {
		option(&cfg)
	}
	c.Add = Member{Address: addresses[0], Key: cfg.Key.Public()}
	epoch, err := l.enact(ctx, c)
	if err != nil {
		return 0, err
	}
	added, _ := epoch.member(c.Add.Key)
	for len(l.Nodes) <= added.Number {
		l.Nodes, l.configs = append(l.Nodes, nil), append(l.configs, Config{})
	}
	cfg.Invitation = &epoch
	l.configs[added.Number] = cfg
	if l.Nodes[added.Number], err = Start(ctx, cfg); err != nil {
		return added.Number, fmt.Errorf("node %d: %w", added.Number, err)
	}
	return added.Number, nil
}

// enact returns the epoch that a change begins, once all running nodes that stay are in it.
func (l *Local) enact(ctx context.Context, c Change) (Epoch, error) {
	from := l.epoch()
	calls, ctx := errgroup.WithContext(ctx)
	for i, node := range l.members(from) {
		calls.Go(func() error {
			err := node.ApproveIn(ctx, from.Number, c)
			if err == nil && l.configs[i].Key.Public() != c.Remove {
				_, err = node.WaitEpoch(ctx, from.Number+1)
			}
			if err == nil || errors.Is(err, ErrClosed) {
				return nil
			}
			return fmt.Errorf("node %d: %w", i, err)
		})
	}
	if err := calls.Wait(); err != nil {
		return from, err
	}
	if to := l.epoch(); to.Number > from.Number {
		return to, nil
	}
	return from, fmt.Errorf("no member that would stay is running: %w", ErrClosed)
}

func (l *Local) awaitStop(ctx context.Context, i int) error {
	if i >= len(l.Nodes) || l.Nodes[i] == nil {
		return nil
	}
	select {
	case <-l.Nodes[i].Done():
		return nil
	case <-ctx.Done():
		return l.Nodes[i].explain(ctx.Err(), fmt.Sprintf("node %d to stop", i))
	}
}

// epoch returns the latest that any node knows.
func (l *Local) epoch() (latest Epoch) {
	for _, node := range l.Nodes {
		if node == nil {
			continue
		}
		if e := node.Membership().Epoch; e.Number >= latest.Number {
			latest = e
		}
	}
	return latest
}

// members yields the nodes of an epoch's members, by number.
func (l *Local) members(e Epoch) iter.Seq2[int, *Node] {
	return func(yield func(int, *Node) bool) {
		for _, m := range e.Members {
			if i := m.Number; i < len(l.Nodes) && l.Nodes[i] != nil && !yield(i, l.Nodes[i]) {
				return
			}
		}
	}
}
