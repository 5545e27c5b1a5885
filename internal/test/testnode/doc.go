// Package testnode runs a cluster of durable nodes for a test, each in a process
// of its own that can be killed or put into a network namespace.
//
// A node is the test binary again, whose TestMain calls [Main]. It takes calls on
// its standard input, so it needs no port but its UDP one, and it ends when the
// test does. It writes each vote that it sends and each block that it applies to a
// diary, so that the test can hold a node to what it did in its earlier lives,
// even where no peer has survived to remember.
package testnode
