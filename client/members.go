package client

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"net/url"
	"path"
	"slices"
	"strings"
	"sync"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

// members holds the number that each node gives itself, so that a member with two URLs has one vote.
//
// A number is only a claim, so no node is dropped for sharing one. A liar that claims a correct
// member's has a vote in common with it, and the correct members alone are still enough.
type members struct {
	mu      sync.Mutex
	numbers map[int]int // by node
}

// identify asks a node for its number, once. A client that believes any node needs none.
func (c *Client) identify(ctx context.Context, node int) error {
	m := &c.members
	m.mu.Lock()
	_, known := m.numbers[node]
	m.mu.Unlock()
	if known || c.faulty == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	status, err := c.nodes[node].Status(ctx)
	if err != nil {
		return unidentified{err}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if _, known := m.numbers[node]; !known { // or a liar could vote under one number, and then another
		m.numbers[node] = status.Self
	}
	return nil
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
	c.members.mu.Lock()
	defer c.members.mu.Unlock()
	distinct := make(map[int]bool)
	for node, number := range c.members.numbers {
		if slices.Contains(nodes, node) {
			distinct[number] = true
		}
	}
	return len(distinct) > c.faulty
}

// checkMembers fails if all nodes have said who they are, and even all together are too few.
func (c *Client) checkMembers() error {
	c.members.mu.Lock()
	identified := slices.Collect(maps.Keys(c.members.numbers))
	c.members.mu.Unlock()
	if len(identified) == len(c.nodes) && !c.outvote(identified) {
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
