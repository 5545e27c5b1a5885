//go:build !linux

package wire

import "net"

func tuned(socket *udpSocket) net.PacketConn { return socket }

func checkSocket(net.PacketConn) error { return nil }
