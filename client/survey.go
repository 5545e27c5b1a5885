package client

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"
)

// A former member's key may be in anybody's hands, so its node must not vouch for anything. The client finds
// out who has left by asking all nodes at once: before it first counts any, when a block that it has
// confirmed shows a later epoch, and from time to time.
const (
	surveyLifetime = time.Minute
	// surveyWait bounds what nodes that hang can cost.
	surveyWait = 2 * time.Second
)

// survey asks all nodes for their status, if that is due. It goes on without the slowest Faulty, unless
// their word could settle who has left.
func (c *Client) survey(ctx context.Context) {
	m := &c.members
	if _, isDue := m.surveyIsDue(); !isDue {
		return
	}
	select {
	case m.surveying <- struct{}{}:
		defer func() { <-m.surveying }()
	case <-ctx.Done():
		return
	}
	epoch, isDue := m.surveyIsDue()
	if !isDue {
		return // another call has seen to it
	}
	var askers sync.WaitGroup
	defer askers.Wait()
	asking, cancel := context.WithTimeout(ctx, min(c.timeout, surveyWait))
	defer cancel()
	outcomes := make(chan error, len(c.nodes))
	for node := range c.nodes {
		askers.Go(func() { outcomes <- c.ask(asking, node) })
	}
	missing := len(c.nodes)
	for range c.nodes {
		if <-outcomes == nil {
			missing--
		}
		if missing <= c.faulty && !m.isDisputed() {
			break
		}
	}
	if ctx.Err() == nil {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.surveyedAt, m.surveyedEpoch = time.Now(), max(epoch, m.vouchedEpoch())
	}
}

func (m *members) surveyIsDue() (confirmedEpoch uint64, isDue bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.confirmedEpoch, m.confirmedEpoch > m.surveyedEpoch || time.Since(m.surveyedAt) > surveyLifetime
}

func (m *members) noteEpoch(confirmed uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.confirmedEpoch = max(m.confirmedEpoch, confirmed)
}

// vouchedEpoch is one that more correct nodes than faulty ones have spoken from, so blocks up to it are no news.
func (m *members) vouchedEpoch() uint64 {
	var epochs []uint64
	for _, said := range m.said {
		epochs = append(epochs, said.epoch)
	}
	if slices.Sort(epochs); len(epochs) > 2*m.faulty {
		return epochs[len(epochs)-2*m.faulty-1]
	}
	return 0
}

// isDisputed reports whether any node says that another, which still counts, has left.
func (m *members) isDisputed() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, said := range m.said {
		for node, other := range m.said {
			if said.hasLeft(other.number) && m.counts(node) {
				return true
			}
		}
	}
	return false
}

// judge finds the numbers that more members than may lie call former. Those that most say it of
// come first, and lose their own say: or a former member could help the liars to put a correct one out.
func (m *members) judge() {
	clear(m.former)
	for {
		witnesses, most := make(map[int]int), m.faulty+1
		for _, accused := range m.said {
			if !m.former[accused.number] {
				count := m.distinct(func(node int) bool { return m.said[node].hasLeft(accused.number) })
				witnesses[accused.number], most = count, max(most, count)
			}
		}
		if maps.DeleteFunc(witnesses, func(_, count int) bool { return count < most }); len(witnesses) == 0 {
			return
		}
		for number := range witnesses {
			m.former[number] = true
		}
	}
}
