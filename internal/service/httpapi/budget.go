package httpapi

import (
	"context"
	"net/http"
	"time"

	"golang.org/x/sync/semaphore"
)

// A budget is an amount of memory, or a number of places, that requests take shares of.
// While a request waits for its share, slow clients lose theirs.
type budget struct {
	what string
	// A share up to small is free, so that no queue of large ones holds it up. The number of requests bounds those.
	size, small int64
	limits      *limits
	free        *semaphore.Weighted
	holders     connectionSet
}

func (l *limits) newBudget(what string, size, small int64) *budget {
	return &budget{what: what, size: size, small: small, limits: l, free: semaphore.NewWeighted(size)}
}

type share struct {
	budget *budget
	holder *connection
	amount int64
}

// weigh lets what is larger than the whole budget have it alone.
func (b *budget) weigh(amount int64) int64 {
	if amount <= b.small {
		return 0
	}
	return min(amount, b.size)
}

// tryTake returns a share, or nil if that would take a wait.
func (b *budget) tryTake(ctx context.Context, amount int64) *share {
	if amount = b.weigh(amount); amount > 0 && !b.free.TryAcquire(amount) {
		return nil
	}
	return b.grant(ctx, amount)
}

// take returns a share, after a short wait at most.
func (b *budget) take(ctx context.Context, amount int64) (*share, error) {
	if s := b.tryTake(ctx, amount); s != nil {
		return s, nil
	}
	ctx, cancel := context.WithTimeout(ctx, b.limits.room)
	defer cancel()
	acquired := make(chan error)
	go func() { acquired <- b.free.Acquire(ctx, b.weigh(amount)) }()
	for tick := time.Tick(50 * time.Millisecond); ; {
		select {
		case <-tick:
			b.holders.cutSlowest(b.limits.lag)
		case err := <-acquired:
			if err != nil {
				return nil, refuse(http.StatusTooManyRequests, "the node is at its limit of %s; try again", b.what)
			}
			return b.grant(ctx, b.weigh(amount)), nil
		}
	}
}

func (b *budget) grant(ctx context.Context, amount int64) *share {
	s := &share{b, connectionOf(ctx), amount}
	if amount > 0 {
		b.holders.add(s.holder)
	}
	return s
}

// shrink gives back all but an amount.
func (s *share) shrink(amount int64) {
	if amount = s.budget.weigh(amount); amount < s.amount {
		s.budget.free.Release(s.amount - amount)
		if s.amount = amount; amount == 0 {
			s.budget.holders.remove(s.holder)
		}
	}
}

func (s *share) release() { s.shrink(0) }
