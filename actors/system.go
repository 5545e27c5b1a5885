package actors

import (
	"github.com/asynkron/protoactor-go/actor"
	"github.com/asynkron/protoactor-go/eventstream"
)

// innerSystem is the node's view of the actor system that it runs in. It has the same actors
// and instruments, but leaves out two things that protoactor never cleans up:
//
//   - With a metrics provider, it registers a gauge for each actor that it spawns, for good.
//   - To log a dead letter it starts a goroutine, which nobody can wait for. Dead letters
//     are normal here, since messages and stops cross whenever a node closes.
func innerSystem(outer *actor.ActorSystem) *actor.ActorSystem {
	inner, config := new(*outer), *outer.Config
	config.MetricsProvider = nil
	inner.Config = &config
	inner.Root = actor.NewRootContext(inner, nil)
	inner.ProcessRegistry = &actor.ProcessRegistryValue{ActorSystem: inner, Address: outer.Address(), LocalPIDs: outer.ProcessRegistry.LocalPIDs}
	inner.EventStream = eventstream.NewEventStream() // takes the subscriptions of NewDeadLetter
	inner.DeadLetter = actor.NewDeadLetter(inner)
	inner.EventStream = eventstream.NewEventStream()
	return inner
}

// spawnIn makes an actor, and so its descendants, run in a system other than its parent's.
func spawnIn(system *actor.ActorSystem) actor.PropsOption {
	return actor.WithSpawnFunc(func(_ *actor.ActorSystem, id string, props *actor.Props, parent actor.SpawnerContext) (*actor.PID, error) {
		return actor.DefaultSpawner(system, id, props, parent)
	})
}
