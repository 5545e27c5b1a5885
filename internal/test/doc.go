// Package test holds the tests of the whole product: members that misbehave or are
// far away, processes that are killed, folders that vanish, and networks that lose
// packets or split. Its benchmarks give the figures for memory, fairness and recovery.
//
// The tests on bad networks need Linux, ip, nft and the privilege to make network
// namespaces, and skip without them. The namespaces have no names and no link to the
// host's network, and vanish with the test's process, however that ends.
package test
