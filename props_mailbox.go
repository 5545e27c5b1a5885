package dbft

import "github.com/asynkron/protoactor-go/actor"

// mailbox is protoactor's own, but refuses the requests that are left in it when its
// actor has stopped. A stop overtakes them, and protoactor would drop them in silence.
type mailbox struct {
	actor.Mailbox
	actor.MessageInvoker
	ctx     actor.Context
	stopped *nodeActor // nil until then
}

func newMailbox() actor.Mailbox { return &mailbox{Mailbox: actor.Unbounded()()} }

func (m *mailbox) RegisterHandlers(invoker actor.MessageInvoker, dispatcher actor.Dispatcher) {
	m.MessageInvoker, m.ctx = invoker, invoker.(actor.Context)
	m.Mailbox.RegisterHandlers(m, dispatcher)
}

func (m *mailbox) InvokeSystemMessage(message any) {
	m.MessageInvoker.InvokeSystemMessage(message)
	if a, ok := m.ctx.Actor().(*nodeActor); ok && a.hasStopped {
		m.stopped = a
		m.PostSystemMessage(&actor.ResumeMailbox{}) // a failure has left it suspended
	}
}

func (m *mailbox) InvokeUserMessage(envelope any) {
	if m.stopped == nil {
		m.MessageInvoker.InvokeUserMessage(envelope)
		return
	}
	_, message, sender := actor.UnwrapEnvelope(envelope)
	m.stopped.serve(message, replyTo{m.ctx.ActorSystem().Root, sender})
}
