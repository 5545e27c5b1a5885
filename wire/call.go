package wire

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"
)

// Local choices of time.
const (
	minRedial = 10 * time.Millisecond
	maxRedial = 500 * time.Millisecond
	// longWait is the longest round trip over which a link comes up.
	longWait = 15 * time.Second
	// A failure that is like the last is logged again after repeatLog, and another after nextLog.
	nextLog, repeatLog = 10 * time.Second, 10 * time.Minute
)

// startCalling calls the peer until ctx ends. The higher member of a pair begins, and the
// lower joins in, since it may be the only one that can get through. If it is urgent, both begin.
//
// Brief calls find a peer soon after it returns, where one long call would have backed off
// its retransmissions. Patient calls run beside them, for a path that is long or lossy.
func (l *link) startCalling(ctx context.Context, urgent bool) {
	briefWait, turn := l.patience(0)/2, time.Duration(0)
	if l.cfg.Self < l.peer && !urgent {
		turn = briefWait
	}
	l.workers.Go(func() {
		for pause, redial := turn, minRedial; sleep(ctx, pause); redial = min(2*redial, maxRedial) {
			if turn > 0 && !l.awaitCalm(ctx) {
				return
			}
			began := time.Now()
			if err := l.call(ctx, briefWait); err != nil && ctx.Err() == nil {
				l.reportFailure(err)
			}
			pause = redial - time.Since(began)
		}
	})
	l.workers.Go(func() {
		for pause := turn + briefWait; sleep(ctx, pause) && l.awaitCalm(ctx); pause = briefWait {
			_ = l.call(ctx, longWait) // the brief calls say why
		}
	})
}

// willNotCall reports whether a session's end shows that the peer is not about to call: it has
// met a copy of this member, or takes it for a former one.
func willNotCall(end error) bool {
	f, _ := farewellIn(end)
	return errors.Is(f.cause, errReplaced) || errors.Is(f.cause, ErrRunningTwice) || errors.Is(f.cause, errUnlisted)
}

// awaitCalm holds back all but a pair's first call while the process is short of CPU. That
// makes calls time out too, and more of them would keep any from getting through.
func (e *endpoint) awaitCalm(ctx context.Context) bool {
	for e.transport.lag() > e.patience(0)/20 {
		if !sleep(ctx, e.patience(0)/2) {
			return false
		}
	}
	return ctx.Err() == nil
}

// call makes one attempt. Its error is nil also if the handler has been told of a refusal.
func (l *link) call(ctx context.Context, wait time.Duration) error {
	if !l.pair.sound {
		return l.badKey()
	}
	c, err := l.transport.dial(ctx, l.peer, wait)
	if err != nil {
		return err
	}
	stop, began := l.limit(ctx, c), l.copies.now()
	if err = l.pair.call(c); err == nil {
		err = l.meetAnswerer(c, began)
	}
	stop()
	if err == nil && l.offer(c) {
		<-ctx.Done() // the link has taken it
		return nil
	}
	c.hangUp(err)
	if errors.Is(err, errTurnedAway) && l.listed.Err() == nil {
		l.cfg.Monitor.TurnedAway(l.peer)
	}
	if err == nil || errors.Is(err, errSpare) || l.reportRefusal(l, err) {
		return nil
	}
	return fmt.Errorf("%s: %w", c.remote, explain(*c.ended.Load()))
}

type loggedFailure struct {
	text string
	at   time.Time
}

func (l *link) reportFailure(cause error) {
	l.cfg.Monitor.CallFailed(l.peer, cause)
	l.mu.Lock()
	since := time.Since(l.logged.at)
	due := since >= repeatLog || since >= nextLog && cause.Error() != l.logged.text
	if due {
		l.logged = loggedFailure{cause.Error(), time.Now()}
	}
	l.mu.Unlock()
	if due {
		l.cfg.Logger.Warn("cannot reach a member, and it has not called", slog.Int("peer", l.peer), slog.Any("cause", cause))
	}
}
