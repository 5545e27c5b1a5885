// Package instance holds the three building blocks of DBFT as pure state
// machines: BV-broadcast ([BV]), reliable broadcast ([RB]) and binary consensus
// ([Binary]).
//
// A machine has no goroutine, clock, lock or socket. Each method takes one event
// and appends what must happen next to an [Output]. A machine counts its own
// votes itself, so a driver delivers them to the other members only. The driver
// owes the machines reliable, authenticated channels, and bounds the rounds that
// it lets in.
//
// Comments such as "(04)" and "(New3)" are line labels from Crain, Gramoli,
// Larrea and Raynal, "DBFT: Efficient Byzantine Consensus with a Weak Coordinator
// and its Application to Consortium Blockchains".
package instance
