package clusterfile

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"regexp"
	"strconv"
	"strings"
	"unicode"
)

// A host name's last label is not all digits, so that a mistyped IPv4 address is none.
var hostName = regexp.MustCompile(`^([\w-]{1,63}\.)*[\w-]*[A-Za-z_-][\w-]*\.?$`)

// CheckAddress refuses what is not a host:port that others can dial. It looks no name up.
func CheckAddress(address string) error {
	if err := CheckListenAddress(address); err != nil {
		return err
	}
	if host, _, _ := net.SplitHostPort(address); IsWildcard(host) {
		return fmt.Errorf("bad address %q: name the host at which the other members reach this one", address)
	}
	return nil
}

// CheckListenAddress is CheckAddress for a local address, whose host may be a wildcard.
func CheckListenAddress(address string) error {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return fmt.Errorf("bad address %q: write host:port, as in \"node.example.org:7400\", \"192.0.2.1:7400\" or \"[2001:db8::1]:7400\"", address)
	}
	if number, err := strconv.ParseUint(port, 10, 16); err != nil || number == 0 {
		return fmt.Errorf("bad address %q: the port must be 1 to 65535", address)
	}
	if _, err := netip.ParseAddr(host); err != nil && host != "" && !hostName.MatchString(host) {
		return fmt.Errorf("bad address %q: %q is neither an IP address nor a host name", address, host)
	}
	return nil
}

// IsAddress reports whether a path names nothing, and is a URL or a host:port.
func IsAddress(path string) bool {
	address, _, _ := strings.Cut(strings.TrimSpace(path), "/")
	scheme, _, isURL := strings.Cut(path, "://")
	return !Exists(path) && !Exists(address) && (isURL && !strings.Contains(scheme, "/") || CheckListenAddress(address) == nil)
}

// IsWildcard reports whether a host stands for all of a machine's addresses.
func IsWildcard(host string) bool {
	ip, err := netip.ParseAddr(host)
	return host == "" || err == nil && ip.IsUnspecified()
}

// SameAddress reports whether two addresses are spellings of one.
func SameAddress(a, b string) bool { return canonical(a) == canonical(b) }

func canonical(address string) string {
	if ip, err := netip.ParseAddrPort(address); err == nil {
		return netip.AddrPortFrom(ip.Addr().Unmap(), ip.Port()).String()
	}
	return strings.ToLower(address)
}

// CheckName refuses a name, of a cluster or a member, that could garble a terminal or a log.
func CheckName(name string) error {
	const maxSize = 64
	if len(name) > maxSize {
		return fmt.Errorf("a name has at most %d bytes, not %d", maxSize, len(name))
	}
	for _, r := range name {
		if r == unicode.ReplacementChar || !unicode.IsPrint(r) {
			return fmt.Errorf("a name must be printable text, and this one has the character %U", r)
		}
	}
	return nil
}

// DefaultPort is that of a member, or of the first node on one machine.
const DefaultPort = 7400

// FreeBasePort lets a second cluster start beside a running one.
func FreeBasePort(n int) int {
	for base := DefaultPort; base < DefaultPort+2000; base += 100 {
		if PortsAreFree(base, n) {
			return base
		}
	}
	return DefaultPort
}

// PortsAreFree reports whether n nodes could listen on 127.0.0.1, from base up.
func PortsAreFree(base, n int) bool {
	for port := base; port < base+n; port++ {
		address := "127.0.0.1:" + strconv.Itoa(port)
		if tcp, err := net.Listen("tcp", address); err != nil || tcp.Close() != nil {
			return false
		}
		if udp, err := net.ListenPacket("udp", address); err != nil || udp.Close() != nil {
			return false
		}
	}
	return true
}

// OwnAddress guesses where other members reach this host.
func OwnAddress() string {
	host, _ := os.Hostname()
	if address := fmt.Sprintf("%s:%d", host, DefaultPort); CheckAddress(address) == nil {
		return address
	}
	return fmt.Sprintf("localhost:%d", DefaultPort)
}
