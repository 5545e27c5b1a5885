package dbft

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"
)

const (
	// lookInterval is how long one Status serves all callers that wait or time out.
	lookInterval = 20 * time.Millisecond
	// lookPatience is how long a call may outlast its deadline, to say what the node waits for.
	lookPatience = 50 * time.Millisecond
)

// WaitReady returns once Status.Ready holds: a transaction could commit through the node.
// It fails at once if the node has stopped, or its App gets no more blocks.
func (n *Node) WaitReady(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	for maxAge := time.Duration(0); ; maxAge = lookInterval {
		if err := cmp.Or(context.Cause(n.engine.Lifetime()), n.engine.AwaitApplied(ctx, 0)); err != nil {
			return err
		}
		l := n.look(maxAge)
		_, err := await(ctx, n, l.done)
		if err == nil && l.status.Ready {
			return nil
		} else if err == nil {
			_, err = await(ctx, n, time.After(lookInterval))
		}
		if err != nil {
			return n.explain(err, "the node to be ready")
		}
	}
}

// explain adds to the error of a deadline what was awaited, and what holds the node up.
// Any other error stays as it is.
func (n *Node) explain(err error, awaited string) error {
	if !isTimeout(err) {
		return err
	}
	text := "waiting for " + awaited
	if obstacle := n.obstacle(); obstacle != "" {
		text += ": " + obstacle
	}
	return &timeoutError{err, text}
}

// isTimeout is false for the errors of a stopped node, which may wrap an App's own timeout.
func isTimeout(err error) bool {
	return errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, ErrClosed)
}

type timeoutError struct {
	cause error
	text  string
}

func (e *timeoutError) Error() string { return e.cause.Error() + ", " + e.text }
func (e *timeoutError) Unwrap() error { return e.cause }

// Timeout and Temporary make it a net.Error, as context.DeadlineExceeded is.
func (*timeoutError) Timeout() bool   { return true }
func (*timeoutError) Temporary() bool { return true }

// obstacle says what holds the node up. It is empty if nothing does.
func (n *Node) obstacle() string {
	l := n.look(lookInterval)
	select {
	case <-l.done:
	case <-time.After(time.Until(l.began.Add(lookPatience))):
	}
	select {
	case <-l.done:
	default:
		return "the node is too busy, or stuck, to say why; see its Status"
	}
	if st := &l.status; st.Waiting == "" && st.Applied < st.Height {
		return fmt.Sprintf("this node's application has applied %d of its %d blocks", st.Applied, st.Height)
	}
	return l.status.Waiting
}

// lookout shares calls of Status, which cost the hub time and may block, among any number of callers.
type lookout struct {
	mu     sync.Mutex
	latest *look
}

type look struct {
	began  time.Time
	done   chan struct{}
	status Status // once done
}

// look returns the one that is under way or younger than maxAge, or else begins one.
func (n *Node) look(maxAge time.Duration) *look {
	n.lookout.mu.Lock()
	defer n.lookout.mu.Unlock()
	if l := n.lookout.latest; l != nil {
		select {
		case <-l.done:
			if time.Since(l.began) < maxAge {
				return l
			}
		default:
			return l
		}
	}
	l := &look{began: time.Now(), done: make(chan struct{})}
	n.lookout.latest = l
	go func() {
		defer close(l.done)
		l.status = n.Status()
	}()
	return l
}

// wait is for a node that has stopped, whose later looks call no callback.
func (o *lookout) wait() {
	o.mu.Lock()
	l := o.latest
	o.mu.Unlock()
	if l != nil {
		<-l.done
	}
}
