package process

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// delay routes all packets through this process, which holds each for so long. Not every
// kernel has netem. Call it before limit.
func (n *network) delay(oneWay time.Duration) {
	n.device = "tun0"
	var relays sync.WaitGroup
	n.t.Cleanup(relays.Wait)
	devices := make(map[netip.Addr]*os.File)
	for i, host := range n.hosts {
		var device *os.File
		if err := host.do(func() (err error) { device, err = openTun(n.device); return err }); err != nil {
			n.t.Skipf("needs tun devices: %v", err)
		}
		n.t.Cleanup(func() { _ = device.Close() })
		devices[netip.MustParseAddr(hostAddress(i))] = device
		must(n.t, host.ip("link set dev tun0 txqueuelen 10000 up", fmt.Sprint("route add 192.0.2.0/25 dev tun0 src ", hostAddress(i))))
	}
	for _, device := range devices {
		relays.Go(func() { relay(device, devices, oneWay) })
	}
}

func openTun(name string) (*os.File, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return nil, err
	}
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	return os.NewFile(uintptr(fd), name), nil
}

// relay hands one host's IPv4 packets to the others after a delay, until its device is closed.
func relay(from *os.File, hosts map[netip.Addr]*os.File, delay time.Duration) {
	type packet struct {
		bytes []byte
		to    *os.File
		due   time.Time
	}
	held := make(chan packet, 1<<15)
	go func() {
		defer close(held)
		buf := make([]byte, 1500)
		for {
			size, err := from.Read(buf)
			if err != nil {
				return
			}
			version, destination := buf[0]>>4, netip.AddrFrom4([4]byte(buf[16:20]))
			if to := hosts[destination]; version == 4 && to != nil {
				held <- packet{slices.Clone(buf[:size]), to, time.Now().Add(delay)}
			}
		}
	}()
	for p := range held {
		time.Sleep(time.Until(p.due))
		_, _ = p.to.Write(p.bytes) // a failure is one more lost packet
	}
}
