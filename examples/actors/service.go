package main

import (
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/dbft/dbft"
)

// service stands for an actor of your own: it is a node's parent and supervisor.
type service struct {
	cfg  dbft.Config
	node *actor.PID
}

// serviceProps describes a service that restarts its node up to three times a
// minute, and reports why on failures, if there is room.
func serviceProps(cfg dbft.Config, failures chan<- error) *actor.Props {
	supervisor := actor.NewOneForOneStrategy(3, time.Minute, func(reason any) actor.Directive {
		if err, ok := reason.(error); ok {
			select {
			case failures <- err:
			default:
			}
		}
		return actor.RestartDirective
	})
	return actor.PropsFromProducer(func() actor.Actor { return &service{cfg: cfg} }, actor.WithSupervisor(supervisor))
}

func (s *service) Receive(ctx actor.Context) {
	switch ctx.Message().(type) {
	case *actor.Started:
		s.node = ctx.Spawn(dbft.Props(s.cfg))
	case *dbft.Submit, *dbft.Propose, *dbft.GetBlock:
		ctx.Forward(s.node) // the node answers the one who asked
	}
}
