package dbft

import (
	"cmp"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"slices"
	"strconv"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/callback"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/wire"
)

// Defaults and limits of a [Config].
const (
	DefaultMaxTxSize  = 1 << 20
	DefaultPipeline   = 8
	DefaultKeyHorizon = 100_000
	// MaxMembers is the size of the largest cluster. Former members do not count.
	MaxMembers = instance.MaxMembers

	maxTxSizeLimit  = 16 << 20
	maxPipeline     = 64
	maxKeyHorizon   = 100_000_000
	defaultPoolSize = 16 << 20
	defaultHistory  = 64 << 20
)

// Config describes one node. Only Members and Key are required.
type Config struct {
	// Members lists the cluster's founders, in the same order at every node and for ever.
	// A founder's place in the list is its number. Later members come from the chain.
	Members []Member
	// Invitation is what a later member starts from, and one that has slept until the members that it
	// knew were gone: the Epoch of a member's [Node.Membership]. The node trusts it as it does Members.
	Invitation *Epoch
	// Addresses says where members are that have moved. It comes before Invitation, which comes
	// before Members and the chain.
	Addresses map[PublicKey]string
	// Key is this member's, and tells the node which member it is.
	Key PrivateKey

	// Name, MaxTxSize, Pipeline and KeyHorizon must be the same at every member. With
	// the members' keys they make the cluster's identity, and cannot change later.
	Name string
	// MaxTxSize is the size of the largest transaction or value: 1 MiB by default, 16 MiB at most.
	MaxTxSize int
	// Pipeline is the number of heights that run at once: 8 by default, 64 at most.
	Pipeline int
	// KeyHorizon is how many of the log's latest idempotency keys are remembered: 100,000 by
	// default. Make it more than commit while a client may still retry. Besides, the latest
	// KeyHorizon/n keys that came through each of the n members stay, repeats included, and no
	// other member can push them out. That is up to twice KeyHorizon keys, of about 200 bytes each.
	KeyHorizon int

	// Listen is the local UDP address, if it is not this member's Address.
	Listen string

	// Dir is the folder for blocks and votes. Without one, the node forgets
	// everything when it stops, and must come back with Rejoin.
	Dir string
	// Retain, unless 0, lets the node prune old blocks from Dir. It keeps at least so many bytes
	// of the latest and, from 128 MiB on, at most twice as many. An App must be a [Snapshotter].
	// Its snapshots come on top, and a large one keeps up to 1.5 times its own size of blocks.
	Retain int64
	// Existing makes Start fail with ErrNoData if Dir holds no data, instead of
	// starting as a new member. Set it on every start but the first, or always and
	// call CreateData once: a member that has forgotten its votes is a faulty one.
	Existing bool
	// Rejoin starts a member that has lost its data. It catches up, votes at no
	// height where it may have voted before, and then takes transactions again. Use
	// no earlier slot number again with it. If the members have changed, give it a fresh Invitation.
	// Rejoin does nothing if Dir holds data.
	Rejoin bool

	// Valid judges each transaction, and ValidValue each value given to Propose.
	// What they refuse is never committed or decided. They are called concurrently,
	// and must give the same answer at every member at any time: they may look at
	// their argument only, and not change it. Nil accepts everything. A panic is a
	// refusal, which is logged and counted in Status.Panics.
	//
	// Valid runs in Enqueue, and at every other member once for each transaction of a batch,
	// before that member echoes it. A slow call delays only the batches of that batch's owner.
	// A node takes a batch that enough others have found valid without its own verdict, or
	// against it. See Pending.Wait for a batch that the others refuse.
	Valid, ValidValue func([]byte) bool
	// Check is a Valid that gives its reason: the submitter's error matches both ErrInvalid and
	// the one that Check returns. If both are set, a transaction must pass both.
	Check func(tx []byte) error
	// App, unless nil, is given the blocks.
	App App

	// PoolSize bounds the bytes of transactions that the node has accepted and not
	// yet committed: 16 MiB by default, or twice MaxTxSize if that is more.
	PoolSize int
	// History bounds the bytes of blocks that a node without a Dir keeps: 64 MiB by
	// default. A reader that falls further behind gets ErrPruned, and a member goes on from a
	// snapshot, which an App can follow only as a [Snapshotter]. Such a node stops
	// committing while it is so far ahead of its App, or 32 MiB if that is more.
	History int
	// Timeouts gives the timers of each round of a binary consensus. They must grow
	// past the network's delay. The default is instance.DefaultTimeouts, which also
	// stands in for a call that panics.
	Timeouts func(round int) time.Duration

	// Network carries the messages. The default is QUIC.
	Network wire.Network
	// Logger may be nil, for silence. A handler that blocks or panics loses lines, and
	// does not stop the node.
	Logger *slog.Logger
}

// withDefaults checks a config, and fills in what it leaves out.
func (c Config) withDefaults() (Config, error) {
	c.Members, c.Addresses = slices.Clone(c.Members), maps.Clone(c.Addresses)
	if c.Invitation != nil {
		c.Invitation = new(*c.Invitation)
		c.Invitation.Members = slices.Clone(c.Invitation.Members)
	}
	c.MaxTxSize = cmp.Or(c.MaxTxSize, DefaultMaxTxSize)
	c.Pipeline = cmp.Or(c.Pipeline, DefaultPipeline)
	c.KeyHorizon = cmp.Or(c.KeyHorizon, DefaultKeyHorizon)
	c.PoolSize = cmp.Or(c.PoolSize, max(defaultPoolSize, 2*c.MaxTxSize))
	c.History = cmp.Or(c.History, defaultHistory)
	if c.Network == nil {
		c.Network = wire.QUIC{}
	}
	if c.Logger == nil {
		c.Logger = slog.New(slog.DiscardHandler)
	}
	if problem := c.problem(); problem != "" {
		return c, fmt.Errorf("%w: %s", ErrConfig, problem)
	}
	return c, c.checkPlace()
}

func (c *Config) problem() string {
	switch {
	case len(c.Members) < 1 || len(c.Members) > MaxMembers:
		return fmt.Sprintf("a cluster has 1 to %d members, not %d", MaxMembers, len(c.Members))
	case c.Key == PrivateKey{}:
		return "Key is missing"
	case c.MaxTxSize < 1 || c.MaxTxSize > maxTxSizeLimit:
		return fmt.Sprintf("MaxTxSize must be 1 to %d, not %d", maxTxSizeLimit, c.MaxTxSize)
	case c.Pipeline < 1 || c.Pipeline > maxPipeline:
		return fmt.Sprintf("Pipeline must be 1 to %d, not %d", maxPipeline, c.Pipeline)
	case c.KeyHorizon < 1 || c.KeyHorizon > maxKeyHorizon:
		return fmt.Sprintf("KeyHorizon must be 1 to %d, not %d", maxKeyHorizon, c.KeyHorizon)
	case c.PoolSize < weightOf(1, c.MaxTxSize+chain.MaxKeySize):
		return fmt.Sprintf("PoolSize must be %d or more, to hold the largest transaction", weightOf(1, c.MaxTxSize+chain.MaxKeySize))
	case c.History < 0:
		return "History must not be negative"
	case c.Retain < 0:
		return "Retain must not be negative"
	case c.Retain > 0 && c.Dir == "":
		return "Retain needs a Dir; without one, History bounds the blocks"
	case c.Retain > 0 && c.App != nil && c.snapshotter() == nil:
		return fmt.Sprintf("Retain needs an App that is a Snapshotter, and %T is not: it could not do without the pruned blocks", c.App)
	case callback.HoldsNil(c.App):
		return fmt.Sprintf("App is a nil %T", c.App)
	case callback.HoldsNil(c.Network):
		return fmt.Sprintf("Network is a nil %T", c.Network)
	case c.Logger.Handler() == nil || callback.HoldsNil(c.Logger.Handler()):
		return "Logger has a nil handler"
	case c.Existing && c.Dir == "":
		return "Existing needs a Dir"
	}
	for i, m := range c.Members {
		if first := c.memberWith(m.Key); first != i {
			return fmt.Sprintf("members %d and %d have the same key", first, i)
		}
	}
	for key, address := range c.Addresses {
		if _, _, err := net.SplitHostPort(address); err != nil || key == (PublicKey{}) {
			return fmt.Sprintf("Addresses maps members' keys to host:port, and not %v to %.80q", key, address)
		}
	}
	if problem := c.invitationProblem(); problem != "" {
		return "in the invitation, " + problem
	}
	return ""
}

// checkPlace says why this node cannot start among the members that it is told of.
func (c *Config) checkPlace() error {
	key := c.Key.Public()
	if e := c.Invitation; e != nil {
		if _, isInvited := e.member(key); !isInvited && c.memberWith(key) >= 0 {
			return fmt.Errorf("%w: by the invitation, which is for epoch %d, %w", ErrConfig, e.Number, ErrRemoved)
		} else if !isInvited {
			return fmt.Errorf("%w: no member has this node's public key, %v, in the invitation, which is for epoch %d; "+
				"a newcomer needs one from after its addition", ErrConfig, key, e.Number)
		}
	}
	switch {
	case c.self() < 0:
		return fmt.Errorf("%w: no member has this node's public key, %v; one that was added later needs an invitation", ErrConfig, key)
	case c.Rejoin && instance.Group{N: c.firstKnown()}.T() == 0:
		return fmt.Errorf("%w: a member cannot rejoin a cluster of fewer than 4, which makes no block without it; "+
			"use `cluster restore` (dbft.Restore) or, if the cluster has grown, a fresh invitation", ErrConfig)
	}
	return nil
}

// self returns this member's number, or −1.
func (c *Config) self() int {
	key := c.Key.Public()
	if c.Invitation != nil {
		if m, ok := c.Invitation.member(key); ok {
			return m.Number
		}
	}
	return c.memberWith(key)
}

// firstKnown is the number of members that a node without data starts with.
func (c *Config) firstKnown() int {
	if c.Invitation != nil {
		return len(c.Invitation.Members)
	}
	return len(c.Members)
}

func (c *Config) memberWith(key PublicKey) int {
	return slices.IndexFunc(c.Members, func(m Member) bool { return m.Key == key })
}

// cluster is what all members must agree on. Its identity is in every stored
// chain, so the names and the order of these settings never change.
func (c *Config) cluster() wire.Cluster {
	return wire.Cluster{Members: c.Members, Settings: []wire.Setting{
		{Name: "name", Value: c.Name},
		{Name: "max_tx_size", Value: strconv.Itoa(c.MaxTxSize)},
		{Name: "pipeline", Value: strconv.Itoa(c.Pipeline)},
		{Name: "key_horizon", Value: strconv.Itoa(c.KeyHorizon)},
	}}
}

func (c *Config) link() wire.Config {
	maxPayload := chain.MaxPayload(c.MaxTxSize)
	return wire.Config{
		Cluster: c.cluster(), Self: c.self(), Key: c.Key, Listen: c.Listen,
		MaxPayload: maxPayload, Logger: c.Logger,
		// A peer that has been away may fetch every member's share at once, and values beside them.
		MaxBacklog: (3*c.Pipeline + 40) * maxPayload,
	}
}

func (c *Config) replica() replica.Config {
	maxUnapplied, retain := 0, c.Retain
	if c.Dir == "" {
		maxUnapplied, retain = max(c.History, 32<<20), int64(c.History)
	}
	return replica.Config{
		Group:      instance.Group{N: len(c.Members), Self: c.self()},
		Founders:   c.founders(),
		Invitation: c.Invitation.internal(),
		Identity:   c.cluster().Identity(),
		Pipeline:   c.Pipeline,
		MaxTx:      c.MaxTxSize,
		KeyHorizon: c.KeyHorizon,
		Valid:      c.Valid, ValidValue: c.ValidValue,
		Timeouts:     c.Timeouts,
		Rejoin:       c.Rejoin,
		MaxUnapplied: maxUnapplied,
		Retain:       uint64(retain),
	}
}
