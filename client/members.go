package client

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

// members holds the number that each node gives itself, so that a member with two URLs has one vote.
//
// A number is only a claim, so no node is dropped for sharing one. A liar that claims a correct
// member's has a vote in common with it, and the correct members alone are still enough.
type members struct {
	faulty int
	// surveying holds a token while a call asks all nodes.
	surveying chan struct{}

	mu     sync.Mutex
	said   map[int]testimony // by node
	former map[int]bool      // by number

	surveyedAt                    time.Time
	surveyedEpoch, confirmedEpoch uint64
}

// testimony is what a node's status says of the members.
type testimony struct {
	number    int
	epoch     uint64
	isRemoved bool
	former    []int // sorted
}

func (t testimony) hasLeft(number int) bool {
	_, found := slices.BinarySearch(t.former, number)
	return found
}

// identify fails unless a node has given its number, and is still a member. A client that believes any node needs none.
func (c *Client) identify(ctx context.Context, node int) error {
	if c.faulty == 0 {
		return nil
	}
	if c.survey(ctx); c.members.among([]int{node}) > 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	// A former member is asked each time, since its successor may take over its URL.
	if err := c.ask(ctx, node); err != nil {
		return unidentified{err}
	} else if c.members.among([]int{node}) == 0 {
		return fmt.Errorf("%s: %w, so its word does not count", c.nodes[node].URL, dbft.ErrRemoved)
	}
	return nil
}

func (c *Client) ask(ctx context.Context, node int) error {
	status, err := c.nodes[node].Status(ctx)
	if err != nil {
		return err
	}
	slices.Sort(status.Former)
	m := &c.members
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.counts(node) { // or a liar could vote under one number, and then another
		status.Self = m.said[node].number
	}
	m.said[node] = testimony{status.Self, status.Epoch, status.Removed, status.Former}
	m.judge()
	return nil
}

// counts reports whether a node has a vote. Its own word of its removal holds for it alone, and not for its number.
func (m *members) counts(node int) bool {
	said, ok := m.said[node]
	return ok && !said.isRemoved && !m.former[said.number]
}

// distinct counts the current members among some nodes.
func (m *members) distinct(isAmong func(node int) bool) int {
	numbers := make(map[int]bool)
	for node, said := range m.said {
		if m.counts(node) && isAmong(node) {
			numbers[said.number] = true
		}
	}
	return len(numbers)
}

// unidentified does not wrap its cause, whose status says nothing of a transaction or a block.
type unidentified struct{ cause error }

func (e unidentified) Error() string {
	return fmt.Sprintf("%v, when asked at /v1/status which member it is", e.cause)
}

// outvote reports whether the nodes are more members than may lie.
func (c *Client) outvote(nodes []int) bool {
	if c.faulty == 0 {
		return len(nodes) > 0
	}
	return c.members.among(nodes) > c.faulty
}

func (m *members) among(nodes []int) int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.distinct(func(node int) bool { return slices.Contains(nodes, node) })
}

// checkMembers fails if all nodes have said who they are, and even all together are too few.
// A former member is among them here, since a successor may yet answer in its place.
func (c *Client) checkMembers() error {
	m := &c.members
	m.mu.Lock()
	defer m.mu.Unlock()
	numbers := make(map[int]bool)
	for _, said := range m.said {
		numbers[said.number] = true
	}
	if len(m.said) == len(c.nodes) && len(numbers) <= c.faulty {
		return fmt.Errorf("%w: the %d URLs lead to too few members to outvote %d; give each member once", dbft.ErrConfig, len(c.nodes), c.faulty)
	}
	return nil
}

// withoutAliases drops each URL that is another spelling of an earlier one. That takes no node's word.
func withoutAliases(nodes []*remote.Node) (distinct []*remote.Node) {
	for _, node := range nodes {
		if !slices.ContainsFunc(distinct, func(other *remote.Node) bool { return destination(other) == destination(node) }) {
			distinct = append(distinct, node)
		}
	}
	return distinct
}

func destination(node *remote.Node) string {
	u, _ := url.Parse(node.URL) // remote.New has checked it
	host := strings.TrimSuffix(u.Hostname(), ".")
	if ip, err := netip.ParseAddr(host); err == nil {
		host = ip.Unmap().String()
	} else if host == "localhost" {
		host = "127.0.0.1"
	}
	port := cmp.Or(strings.TrimLeft(u.Port(), "0"), map[string]string{"http": "80", "https": "443"}[u.Scheme])
	return net.JoinHostPort(host, port) + path.Clean("/"+u.Path)
}
