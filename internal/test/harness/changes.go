package harness

import (
	"errors"
	"slices"

	"github.com/dbft/dbft"
)

// Newcomer is a node that may become the cluster's next member.
type Newcomer struct {
	dbft.Member
	Config dbft.Config
}

// Newcomer makes one, with the cluster's options and then these.
func (c *Cluster) Newcomer(options ...func(*dbft.Config)) Newcomer {
	cfg, address, err := c.NextConfig()
	Must(c.t, err)
	for _, option := range c.options {
		option(len(c.Configs), &cfg)
	}
	for _, option := range options {
		option(&cfg)
	}
	return Newcomer{dbft.Member{Address: address, Key: cfg.Key.Public()}, cfg}
}

// Key is a member's.
func (c *Cluster) Key(i int) dbft.PublicKey { return c.Configs[i].Key.Public() }

// Running lists the members whose nodes run.
func (c *Cluster) Running() (members []int) {
	for i, node := range c.Nodes {
		if node == nil {
			continue
		}
		select {
		case <-node.Done():
		default:
			members = append(members, i)
		}
	}
	return members
}

// Epoch is the latest that a running node knows.
func (c *Cluster) Epoch() (latest dbft.Epoch) {
	for _, i := range c.Running() {
		if e := c.Nodes[i].Membership().Epoch; e.Number >= latest.Number {
			latest = e
		}
	}
	return latest
}

// Approve has members approve a change, all at once.
func (c *Cluster) Approve(change dbft.Change, members ...int) {
	c.t.Helper()
	ctx := Patient(c.t)
	AtOnce(c.t, members, func(_, i int) (struct{}, error) { return struct{}{}, c.Nodes[i].Approve(ctx, change) })
}

// Enact has the running correct members approve a change. It returns the new epoch once those that stay
// are in it, and must agree on it.
func (c *Cluster) Enact(change dbft.Change) dbft.Epoch {
	c.t.Helper()
	ctx, from := Patient(c.t), c.Epoch()
	next, members := from.Number+1, slices.DeleteFunc(c.Running(), func(i int) bool {
		return i < c.Faulty || !slices.ContainsFunc(from.Members, func(m dbft.EpochMember) bool { return m.Number == i })
	})
	c.Approve(change, members...)
	members = slices.DeleteFunc(members, func(i int) bool { return c.Key(i) == change.Remove })
	epochs := AtOnce(c.t, members, func(_, i int) (dbft.Epoch, error) { return c.Nodes[i].WaitEpoch(ctx, next) })
	for k, e := range epochs {
		if e.Number != next || e.BlockHash != epochs[0].BlockHash {
			c.t.Fatalf("node %d is in %+v, and node %d in %+v", members[k], e, members[0], epochs[0])
		}
	}
	return epochs[0]
}

// Invite gives a newcomer that has been added its place in Configs, and returns its number. It does not start it.
func (c *Cluster) Invite(n Newcomer, e dbft.Epoch) int {
	c.t.Helper()
	if last := e.Members[len(e.Members)-1]; last.Key != n.Key || last.Number != len(c.Configs) {
		c.t.Fatalf("the newcomer is not member %d of %+v", len(c.Configs), e)
	}
	n.Config.Invitation = &e
	c.Nodes, c.Configs = append(c.Nodes, nil), append(c.Configs, n.Config)
	return len(c.Configs) - 1
}

// Add adds a member, starts it, and returns its number.
func (c *Cluster) Add(options ...func(*dbft.Config)) int {
	c.t.Helper()
	return c.admit(dbft.PublicKey{}, options)
}

// Remove removes a member, and waits until it has stopped.
func (c *Cluster) Remove(i int) {
	c.t.Helper()
	isRunning := slices.Contains(c.Running(), i)
	if c.Enact(dbft.Change{Remove: c.Key(i)}); isRunning {
		c.AwaitRemoved(i)
	}
}

// Replace is Remove and Add in one change.
func (c *Cluster) Replace(i int, options ...func(*dbft.Config)) int {
	c.t.Helper()
	isRunning := slices.Contains(c.Running(), i)
	added := c.admit(c.Key(i), options)
	if isRunning {
		c.AwaitRemoved(i)
	}
	return added
}

func (c *Cluster) admit(leaver dbft.PublicKey, options []func(*dbft.Config)) int {
	c.t.Helper()
	n := c.Newcomer(options...)
	i := c.Invite(n, c.Enact(dbft.Change{Add: n.Member, Remove: leaver}))
	c.Start(i)
	return i
}

// AwaitRemoved waits until a node has stopped because its member was removed.
func (c *Cluster) AwaitRemoved(i int) {
	c.t.Helper()
	select {
	case <-c.Nodes[i].Done():
	case <-Patient(c.t).Done():
		c.t.Fatalf("node %d does not stop: %s", i, c.Nodes[i].Status().Waiting)
	}
	if err := c.Nodes[i].Err(); !errors.Is(err, dbft.ErrRemoved) {
		c.t.Fatalf("node %d has stopped with %v", i, err)
	}
}
