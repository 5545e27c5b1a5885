package dbft_test

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/test/harness"
)

func TestActorsChangeTheirMembers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := harness.New(t, testbed.Config{N: 3, Network: testbed.Memory}, testbed.Hooks{}, harness.Durable(t), shortPipeline, delayed)
		root := quietSystem().Root
		spawn := func(cfg dbft.Config) *actor.PID {
			parent, pid := spawnUnder(root, actor.NewOneForOneStrategy(3, time.Minute, func(reason any) actor.Directive {
				t.Errorf("the supervisor is told of %v", reason)
				return actor.StopDirective
			}), cfg)
			t.Cleanup(func() { must(t, root.StopFuture(parent).Wait()) })
			return pid
		}
		wantStopped := func(pid *actor.PID) {
			t.Helper()
			time.Sleep(time.Minute)
			if _, isAlive := root.ActorSystem().ProcessRegistry.GetLocal(pid.Id); isAlive {
				t.Error("a removed member's actor is alive")
			}
		}
		pids := []*actor.PID{spawn(c.Configs[0]), spawn(c.Configs[1]), spawn(c.Configs[2])}
		askAll := func(q any) (futures []*actor.Future) {
			for _, pid := range pids {
				futures = append(futures, root.RequestFuture(pid, q, time.Hour))
			}
			return futures
		}
		n := c.Newcomer()
		change := dbft.Change{Add: n.Member, Remove: c.Key(0)}

		wantError(t, ask[dbft.Approved](t, root, pids[1], &dbft.Approve{}).Err, dbft.ErrBadChange, "neither")
		must(t, ask[dbft.Approved](t, root, pids[1], &dbft.ApproveIn{Change: change}).Err)
		if m := ask[dbft.GotMembership](t, root, pids[1], &dbft.GetMembership{}).Membership; len(m.Pending) != 1 {
			t.Errorf("%+v", m)
		}
		must(t, ask[dbft.Withdrawn](t, root, pids[1], &dbft.Withdraw{}).Err)
		if m := ask[dbft.GotMembership](t, root, pids[1], &dbft.GetMembership{}).Membership; len(m.Pending) != 0 {
			t.Errorf("%+v", m)
		}

		for _, future := range askAll(dbft.BroadcastBit{Slot: 0}) {
			must(t, refusalOf(t, future))
		}
		next := askAll(dbft.GetMembership{Epoch: 1})
		for _, future := range askAll(dbft.Approve{Change: change}) {
			if a := await[dbft.Approved](t, future); a.Err != nil || a.Change != change {
				t.Fatalf("%+v", a)
			}
		}
		heldBack := askAll(dbft.BroadcastBit{Slot: 1, Bit: true})
		wantError(t, refusalOf(t, next[0]), dbft.ErrRemoved, "removed")
		wantStopped(pids[0])
		wantStopped(spawn(c.Configs[0]))

		e := await[dbft.GotMembership](t, next[1]).Membership.Epoch
		n.Config.Invitation = &e
		pids[0] = spawn(n.Config)
		if b := ask[dbft.GotBlock](t, root, pids[0], &dbft.GetBlock{Height: e.Height}).Block; !slices.Equal(numbersIn(*b.Next), []int{1, 2, 3}) {
			t.Errorf("%+v", b)
		}
		wantError(t, ask[dbft.DeliveredBit](t, root, pids[0], &dbft.BroadcastBit{Slot: 0}).Err, dbft.ErrSlotRetired, "")
		for _, future := range append(heldBack[1:], root.RequestFuture(pids[0], dbft.BroadcastBit{Slot: 1, Bit: true}, time.Minute)) {
			if a := await[dbft.DeliveredBit](t, future); a.Err != nil || !a.Bit {
				t.Errorf("%+v", a)
			}
		}
	})
}
