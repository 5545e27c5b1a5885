// Package bench measures dbft: the log as a whole with [Order], each layer under it
// with [Messages], and a bare QUIC stream, as a yardstick, with [LinkLimit].
//
// `cluster bench` prints these figures. The package's Go benchmarks run the same
// cases, for benchstat.
package bench
