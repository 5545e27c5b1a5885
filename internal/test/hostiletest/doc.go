// Package hostiletest tests whole clusters, on loopback QUIC, in which t members
// misbehave or one is far away. Its benchmarks give the figures for memory and
// fairness. It has no code but its tests.
package hostiletest
