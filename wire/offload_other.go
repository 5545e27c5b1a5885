//go:build !linux

package wire

import "net"

func withReceiveOffload(socket *net.UDPConn) net.PacketConn { return socket }
