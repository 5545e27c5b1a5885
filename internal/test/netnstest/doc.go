// Package netnstest holds the tests on bad networks: packet loss, a one-way cut and
// a split. Each node is a process in a network namespace of its own, and the
// packets are dropped by the kernel.
//
// The tests need Linux, ip, nft and the privilege to make namespaces, and skip
// without them. The namespaces have no names and no link to the host's network,
// and vanish with the test's process, however that ends.
package netnstest
