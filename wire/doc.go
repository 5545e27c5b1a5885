// Package wire carries messages between the members of a cluster: bounded msgpack
// frames under per-pair BLAKE2b MACs, over links that reconnect by themselves.
//
// [QUIC] is the network of a real cluster, [Loopback] the same on free local ports,
// and [NewMemory] runs the same handshake and frames without sockets. The format is
// in docs/wire.md.
package wire
