package dbft_test

import (
	"os"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/test/harness"
)

func invited(e dbft.Epoch) func(*dbft.Config) { return func(cfg *dbft.Config) { cfg.Invitation = &e } }

func TestBadInvitationIsErrConfig(t *testing.T) {
	founders := []dbft.Member{{Key: dbft.GenerateKey().Public()}, {Key: dbft.GenerateKey().Public()}}
	for text, spoil := range map[string]func(*dbft.Config, *dbft.Epoch){
		"there are 0 members":   func(_ *dbft.Config, e *dbft.Epoch) { e.Members = nil },
		"there are 258 members": func(_ *dbft.Config, e *dbft.Epoch) { e.Members = slices.Repeat(e.Members, 129) },
		"the epoch is 0":        func(_ *dbft.Config, e *dbft.Epoch) { e.Number = 0 },
		"cannot begin":          func(_ *dbft.Config, e *dbft.Epoch) { e.Number, e.Height = 1<<32+1, 1<<40 },
		"after height 0":        func(_ *dbft.Config, e *dbft.Epoch) { e.Height = 0 },
		"hash is missing":       func(_ *dbft.Config, e *dbft.Epoch) { e.BlockHash = dbft.Hash{} },
		"number -1":             func(_ *dbft.Config, e *dbft.Epoch) { e.Members[0].Number = -1 },
		"number 3":              func(_ *dbft.Config, e *dbft.Epoch) { e.Members[1].Number = 3 },
		"must ascend":           func(_ *dbft.Config, e *dbft.Epoch) { slices.Reverse(e.Members) },
		"the same key":          func(_ *dbft.Config, e *dbft.Epoch) { e.Members[1].Key = founders[1].Key },
		"another cluster's":     func(_ *dbft.Config, e *dbft.Epoch) { e.Members[0].Key = dbft.GenerateKey().Public() },
		"key of founder 0":      func(_ *dbft.Config, e *dbft.Epoch) { e.Members[1].Key = founders[0].Key },
		"member 2's address":    func(_ *dbft.Config, e *dbft.Epoch) { e.Members[1].Address = "" },
		"after its addition":    func(cfg *dbft.Config, _ *dbft.Epoch) { cfg.Key = dbft.GenerateKey() },
		"needs an invitation":   func(cfg *dbft.Config, _ *dbft.Epoch) { cfg.Invitation = nil },
		"fewer than 4":          func(cfg *dbft.Config, _ *dbft.Epoch) { cfg.Rejoin = true },
		"Addresses": func(cfg *dbft.Config, _ *dbft.Epoch) {
			cfg.Addresses = map[dbft.PublicKey]string{founders[1].Key: "no port"}
		},
	} {
		cfg := loneConfig(t)
		cfg.Members, cfg.Invitation = founders, &dbft.Epoch{Number: 1, Height: 20, BlockHash: dbft.Hash{1}, Members: []dbft.EpochMember{
			{Number: 1, Member: founders[1]}, {Number: 2, Member: dbft.Member{Address: "memory:3", Key: cfg.Key.Public()}},
		}}
		must(t, mustStartNode(t, cfg).Close())
		spoil(&cfg, cfg.Invitation)
		_, err := dbft.Start(t.Context(), cfg)
		wantError(t, err, dbft.ErrConfig, text)
	}
}

func TestBadChangeIsNotApproved(t *testing.T) {
	cfg, key := loneConfig(t), dbft.GenerateKey().Public()
	node, alias := mustStartNode(t, cfg), key
	alias[31] |= 0x80
	adding := func(key dbft.PublicKey, address, name string) dbft.Change {
		return dbft.Change{Add: dbft.Member{Address: address, Key: key}, Name: name}
	}
	for text, changes := range map[string][]dbft.Change{
		"neither":           {{}},
		"key is missing":    {adding(dbft.PublicKey{}, "a:1", ""), {Name: "name", Remove: key}},
		"no X25519":         {adding(dbft.PublicKey{1}, "a:1", ""), adding(dbft.PublicKey{2}, "a:1", ""), adding(alias, "a:1", "")},
		"host:port":         {adding(key, "", ""), adding(key, ":1", ""), adding(key, "a:0", ""), adding(key, "a:65536", ""), adding(key, "a\n:1", ""), adding(key, strings.Repeat("a", 300)+":1", "")},
		"printable":         {adding(key, "a:1", "\x1b[2J"), adding(key, "a:1", "\xff"), adding(key, "a:1", strings.Repeat("a", 65))},
		"is member 0's":     {{Add: cfg.Members[0]}},
		"no current member": {{Remove: key}},
		"only member":       {{Remove: cfg.Members[0].Key}},
	} {
		for _, change := range changes {
			wantError(t, node.Approve(patient(t), change), dbft.ErrBadChange, text)
		}
	}
	if st := node.Status(); st.Height > 0 {
		t.Errorf("they have made %d blocks", st.Height)
	}
	for range 100 {
		must(t, adding(dbft.GenerateKey().Public(), "[::1]:7000", "Zürich 2").Check())
	}
}

func TestInvitationThatTheChainBeliesIsErrConfig(t *testing.T) {
	inVirtualTime(t, 4, func(t *testing.T, c *harness.Cluster) {
		n := c.Newcomer()
		e := c.Enact(dbft.Change{Add: n.Member})
		e.BlockHash[0]++
		cfg, founder := n.Config, c.Configs[0]
		cfg.Invitation, founder.Invitation = &e, &e
		node := mustStartNode(t, cfg)
		c.Await("it stops", func() bool { return node.Err() != nil })
		wantError(t, node.Close(), dbft.ErrConfig, "cluster invite")

		c.Stop(0)
		if node, err := dbft.Start(t.Context(), founder); err != nil {
			wantError(t, err, dbft.ErrConfig, "cluster invite")
		} else {
			t.Errorf("a founder starts: %v", node.Close())
		}

		c.Start(0, c.Invite(n, c.Epoch())) // on the same folder
		wantMembers(t, c, 0, 1, 2, 3, 4)
	})
}

func TestNewcomerWithExistingNeedsCreateData(t *testing.T) {
	inVirtualTime(t, 4, func(t *testing.T, c *harness.Cluster) {
		n := c.Newcomer(func(cfg *dbft.Config) { cfg.Existing = true })
		i := c.Invite(n, c.Enact(dbft.Change{Add: n.Member, Remove: c.Key(0)}))
		_, err := dbft.Start(t.Context(), c.Configs[i])
		wantError(t, err, dbft.ErrNoData, "")
		must(t, dbft.CreateData(c.Configs[i]))
		leaver := c.Configs[0]
		leaver.Invitation = c.Configs[i].Invitation
		wantError(t, dbft.CreateData(leaver), dbft.ErrRemoved, "by the invitation")
		c.Stop(1, 2)
		c.Start(i)
		if st := awaitWaiting(c, i, "waiting for members 1, 2"); st.Ready || !st.CatchingUp {
			t.Errorf("%+v", st)
		}
		c.Start(1).Commit(i, "with the newcomer's vote")
	})
}

func TestNewcomerFetchesTheWholeChainOrASnapshot(t *testing.T) {
	for name, test := range map[string]struct {
		othersPrune bool
		option      harness.Option
		restores    int32
	}{
		"the whole chain":           {false, func(_ int, cfg *dbft.Config) { cfg.Retain = 0 }, 0},
		"a snapshot":                {true, func(int, *dbft.Config) {}, 1},
		"a snapshot without Retain": {true, func(_ int, cfg *dbft.Config) { cfg.Retain = 0 }, 1},
		"a snapshot without a Dir":  {true, withoutDir, 1},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c := startPruning(t, 4, func(i int, cfg *dbft.Config) {
					if i == 4 || !test.othersPrune {
						test.option(i, cfg)
					}
				})
				n := c.Newcomer()
				i := c.Invite(n, c.Enact(dbft.Change{Add: n.Member, Remove: c.Key(3)}))
				if c.grow(); test.othersPrune {
					c.outgrow(c.Epoch().Height, 0, 1, 2)
					for i := range 3 {
						c.Restart(i) // which empties the cache of blocks
					}
				}
				c.Start(i)
				c.wantInStep(i)
				if wantRestores(t, c.Tally(i), test.restores); !test.othersPrune {
					c.wantAllKept(i)
				}
				c.Stop(0)
				c.wantInStep(i)
			})
		})
	}
}

func TestSleeperCatchesUpWhileEnoughOfItsMembersStay(t *testing.T) {
	inVirtualTime(t, 4, func(t *testing.T, c *harness.Cluster) {
		c.Stop(3)
		c.Replace(0)
		c.Add()
		c.Replace(4)
		c.Start(3)
		wantMembers(t, c, 1, 2, 3, 5, 6)
	})
}

func TestSleeperWhoseMembersAreGoneNeedsAFreshInvitation(t *testing.T) {
	for _, gone := range []int{2, 3} {
		inVirtualTime(t, 4, func(t *testing.T, c *harness.Cluster) {
			c.Add()
			c.Stop(3)
			for i := range gone {
				c.Replace(i)
			}
			c.Replace(4)
			c.Start(3)
			if st := awaitWaiting(c, 3, "`cluster invite`"); st.Ready || st.Epoch != 1 {
				t.Errorf("%+v", st)
			}
			c.Restart(3, invited(c.Epoch()))
			wantMembers(t, c, c.Running()...)
			c.Restart(3) // it remembers
			wantMembers(t, c, c.Running()...)
		})
	}
}

func TestMembersRejoinAfterAChange(t *testing.T) {
	inVirtualTime(t, 4, func(t *testing.T, c *harness.Cluster) {
		c.Commit(c.Replace(0), "tx")
		// A founder that knows enough of the members, one with a fresh invitation, and a later member with its first.
		for i, option := range map[int]func(*dbft.Config){1: rejoin, 2: invited(c.Epoch()), 4: rejoin} {
			c.Stop(i)
			must(t, os.RemoveAll(c.Configs[i].Dir))
			c.Restart(i, option, rejoin, freshTally)
			wantMembers(t, c, 1, 2, 3, 4)
			time.Sleep(time.Second)
		}
	})
}
