package process

import (
	"fmt"
	"os/exec"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// The main thread stands for the process, so it must never enter a namespace.
func init() { runtime.LockOSThread() }

// namespace is a thread with a network of its own, which its children inherit.
type namespace struct {
	thread int
	work   chan func()
}

func newNamespace(t testing.TB) *namespace {
	ns, made := &namespace{work: make(chan func())}, make(chan error)
	go func() {
		runtime.LockOSThread() // never unlocked, so the thread ends with the goroutine
		ns.thread = unix.Gettid()
		made <- unix.Unshare(unix.CLONE_NEWNET)
		for do := range ns.work {
			do()
		}
	}()
	t.Cleanup(func() { close(ns.work) })
	if err := <-made; err != nil {
		t.Skipf("cannot make a network namespace, which takes CAP_SYS_ADMIN: %v", err)
	}
	return ns
}

// do makes a call in the namespace. The sockets and devices that it opens stay there.
func (ns *namespace) do(call func() error) error {
	done := make(chan error)
	ns.work <- func() { done <- call() }
	return <-done
}

func (ns *namespace) start(cmd *exec.Cmd) error { return ns.do(cmd.Start) }

// try gives a script to a command, and returns what that prints.
func (ns *namespace) try(script, command string, args ...string) (string, error) {
	var out strings.Builder
	cmd := exec.Command(command, args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(script), &out, &out
	err := ns.start(cmd)
	if err == nil {
		err = cmd.Wait()
	}
	if err != nil {
		return "", fmt.Errorf("%s %q: %w: %s", command, script, err, &out)
	}
	return out.String(), nil
}

func (ns *namespace) ip(lines ...string) error {
	_, err := ns.try(strings.Join(lines, "\n"), "ip", "-batch", "-")
	return err
}

func (ns *namespace) nft(script string) (string, error) { return ns.try(script, "nft", "-f", "-") }

// network is a namespace for each node, and one for the bridge that joins them.
type network struct {
	t      testing.TB
	hosts  []*namespace
	device string // by which each host sends
}

func hostAddress(i int) string { return fmt.Sprint("192.0.2.", i+1) }

// Packets are dropped as they arrive, so that their sender is told nothing.
const filter = "add table inet bad; add chain inet bad input { type filter hook input priority 0; }"

func newNetwork(t testing.TB, n int) *network {
	bridge, net := newNamespace(t), &network{t: t, device: "eth0"}
	_, err := bridge.nft(filter)
	if err == nil {
		err = bridge.ip("link add name bridge0 type bridge", "link set dev bridge0 up", "link add name probe type veth")
	}
	if err != nil {
		t.Skipf("needs ip, nft, CAP_NET_ADMIN and a kernel with bridges, veth and nftables: %v", err)
	}
	for i := range n {
		host := newNamespace(t)
		must(t, bridge.ip(
			fmt.Sprintf("link add name port%d type veth peer name eth0 netns %d", i, host.thread),
			fmt.Sprintf("link set dev port%d master bridge0 up", i)))
		must(t, host.ip(fmt.Sprintf("address add %s/24 dev eth0", hostAddress(i)), "link set dev eth0 up"))
		net.hosts = append(net.hosts, host)
		net.nft(i, filter)
	}
	return net
}

func (n *network) nft(i int, script string) string {
	out, err := n.hosts[i].nft(script)
	must(n.t, err)
	return out
}

// lose drops a share of the packets that arrive at each node.
func (n *network) lose(percent float64) {
	for i := range n.hosts {
		n.nft(i, fmt.Sprintf("add rule inet bad input numgen random mod 10000 < %.0f counter drop", 100*percent))
	}
}

// loseEvenly drops one in so many of the packets on each link, so that none is unlucky.
func (n *network) loseEvenly(oneIn int) {
	for to := range n.hosts {
		var rules []string
		for from := range n.hosts {
			rules = append(rules, fmt.Sprintf("add rule inet bad input ip saddr %s numgen inc mod %d == %d counter drop", hostAddress(from), oneIn, oneIn-1))
		}
		n.nft(to, strings.Join(rules, "\n"))
	}
}

// limit gives hosts an uplink of so many Mbit/s, with a queue of 50 ms.
func (n *network) limit(mbit int, hosts ...int) {
	for _, i := range hosts {
		script := fmt.Sprintf("qdisc replace dev %s root tbf rate %dmbit burst 32k latency 50ms", n.device, mbit)
		if _, err := n.hosts[i].try(script, "tc", "-batch", "-"); err != nil {
			n.t.Skipf("needs tc and a kernel with tbf: %v", err)
		}
	}
}

// sent counts the bytes that have passed some hosts' limits.
func (n *network) sent(hosts []int) (sum int) {
	for _, i := range hosts {
		out, err := n.hosts[i].try("", "tc", "-statistics", "qdisc", "show", "dev", n.device)
		must(n.t, err)
		_, rest, _ := strings.Cut(out, "Sent ")
		var bytes int
		_, err = fmt.Sscan(rest, &bytes)
		must(n.t, err)
		sum += bytes
	}
	return sum
}

// cut drops all packets from some nodes to others, and none the other way.
func (n *network) cut(from, to []int) {
	var senders []string
	for _, i := range from {
		senders = append(senders, hostAddress(i))
	}
	for _, i := range to {
		n.nft(i, fmt.Sprintf("add rule inet bad input ip saddr { %s } counter drop", strings.Join(senders, ", ")))
	}
}

var counter = regexp.MustCompile(`counter packets (\d+)`)

// dropped counts the packets that the rules in force have dropped.
func (n *network) dropped() (packets int) {
	for i := range n.hosts {
		for _, match := range counter.FindAllStringSubmatch(n.nft(i, "list chain inet bad input"), -1) {
			count, err := strconv.Atoi(match[1])
			must(n.t, err)
			packets += count
		}
	}
	return packets
}

func (n *network) heal() {
	for i := range n.hosts {
		n.nft(i, "flush chain inet bad input")
	}
}
