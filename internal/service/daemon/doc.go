// Package daemon has an operator's tools for nodes that run as processes: it reads and checks
// the chain in a member's folder, supervises a whole cluster's nodes as child processes, asks
// running nodes how they are, and submits lines to them.
package daemon
