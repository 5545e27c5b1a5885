package process

import (
	"fmt"
	"net"
	"strconv"
	"strings"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/test/harness"
)

// onEach runs ip on each host. In its lines, # stands for the host's number, from 1.
func (n *network) onEach(lines ...string) {
	for i, host := range n.hosts {
		for _, line := range lines {
			must(n.t, host.ip(strings.ReplaceAll(line, "#", strconv.Itoa(i+1))))
		}
	}
}

// addSecondLink joins two hosts by their devices eth1.
func (n *network) addSecondLink() {
	must(n.t, n.hosts[0].ip(fmt.Sprint("link add name eth1 type veth peer name eth1 netns ", n.hosts[1].thread)))
	n.onEach("link set dev eth1 up")
}

// startAt starts a member on each host. Of two, neither commits without the other.
func (n *network) startAt(listen string, hosts ...string) hosted {
	c := harness.New(n.t, testbed.Config{N: len(hosts), Network: testbed.Memory}, testbed.Hooks{}, func(i int, cfg *dbft.Config) {
		cfg.Members[i].Address, cfg.Listen, cfg.Network = net.JoinHostPort(hosts[i], "7000"), listen, n.hosts[i]
	}).Start(harness.Range(0, len(hosts))...)
	return hosted{Cluster: c, t: n.t}
}

// commitLarge needs full packets in both directions.
func (c hosted) commitLarge() {
	for i := range c.Nodes {
		_, err := c.upload(harness.Patient(c.t), i, 5, 50_000)
		must(c.t, err)
	}
}

func TestTheMTUFallsUnderLiveLinks(t *testing.T) {
	for name, fall := range map[string]func(*network){
		"at the hosts": func(n *network) { n.onEach("link set dev eth0 mtu 1280") },
		"one way only": func(n *network) { n.nft(0, "add rule inet bad input meta length > 1300 drop") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t, 2)
			n.onEach("link set dev eth0 gso_max_segs 1") // or the filter would see runs of packets
			c := n.startAt("", hostAddress(0), hostAddress(1))
			c.commitLarge()
			fall(n)
			c.commitLarge()
		})
	}
}

func TestAddressesOfEachKindLinkThroughAnMTUOf1280(t *testing.T) {
	for name, c := range map[string]struct {
		listen string
		hosts  []string
	}{
		"IPv4":                {hosts: []string{hostAddress(0), hostAddress(1)}},
		"IPv6":                {hosts: []string{"2001:db8::1", "2001:db8::2"}},
		"IPv4 and IPv6":       {hosts: []string{hostAddress(0), "2001:db8::2"}},
		"IPv6 and IPv4":       {hosts: []string{"2001:db8::1", hostAddress(1)}},
		"zones":               {hosts: []string{"fe80::1%700", "fe80::2%700"}},
		"wildcards":           {listen: ":7000", hosts: []string{"2001:db8::1", hostAddress(1)}},
		"wildcards and zones": {listen: ":7000", hosts: []string{"fe80::1%700", "fe80::2%700"}},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNetwork(t, 2)
			n.onEach("link set dev eth0 mtu 1280", "address add 2001:db8::#/64 dev eth0 nodad",
				// Go looks an interface's name up in the process's namespace, so the zone is a number, and the same on each host.
				"link add name bridge1 index 700 type bridge", "link set dev bridge1 up", "address add fe80::#/64 dev bridge1 nodad")
			n.addSecondLink()
			n.onEach("link set dev eth1 mtu 1280 master bridge1")
			n.startAt(c.listen, c.hosts...).commitLarge()
		})
	}
}

// Each host is called at an address on neither of its two links. Packets to host 0 take one link, and those to host 1 the other.
func TestTheWayBackIsThroughAnotherInterface(t *testing.T) {
	n := newNetwork(t, 2)
	n.addSecondLink()
	n.onEach("link set dev lo up", "address add 198.51.100.#/24 dev eth1", "address add 203.0.113.#/32 dev lo")
	for _, host := range n.hosts {
		_, err := host.try("", "sysctl", "net.ipv4.conf.all.arp_ignore=1", "net.ipv4.conf.all.arp_announce=2",
			"net.ipv4.conf.all.rp_filter=0", "net.ipv4.conf.eth0.rp_filter=0", "net.ipv4.conf.eth1.rp_filter=0")
		if err != nil {
			t.Skipf("needs sysctl: %v", err)
		}
	}
	must(t, n.hosts[0].ip("route add 203.0.113.2 via 198.51.100.2 src 203.0.113.1"))
	must(t, n.hosts[1].ip("route add 203.0.113.1 via 192.0.2.1 src 203.0.113.2"))
	n.startAt(":7000", "203.0.113.1", "203.0.113.2").commitLarge()
}
