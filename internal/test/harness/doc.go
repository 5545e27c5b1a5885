// Package harness runs clusters for tests: a [Cluster] in the test's own process, or
// [Processes], whose nodes can be killed or put into a network namespace.
//
// Either one reports each block to package audit, and fails the test if the chains
// differ, if a correct node fails, or if it blames another. It stops with the test.
package harness
