package wire

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
)

// After the hellos, the two ends meet: each says which run of its member it is, and then
// whether the connection is to carry a session.
//
//	answerer → caller    incarnation
//	caller → answerer    incarnation, verdict
//	answerer → caller    verdict
type verdict uint8

const (
	welcome verdict = iota
	// spare comes from the higher member alone. Both ends may call at once, and if each
	// chose for itself, each might close the connection that the other keeps.
	spare
	// twice says that the receiver is running twice.
	twice
)

type introduction struct {
	Incarnation incarnation
	Verdict     verdict
}

// meetAnswerer runs the caller's side. The handshake began at the given moment.
func (l *link) meetAnswerer(c *conn, began moment) error {
	if _, err := io.ReadFull(c.votes, c.incarnation[:]); err != nil {
		return err
	}
	if err := context.Cause(l.listed); err != nil {
		return err
	}
	ours, refusal := l.judge(c, began)
	if err := binary.Write(c.votes, binary.BigEndian, introduction{l.incarnation, ours}); err != nil {
		return err
	}
	var theirs verdict
	if err := binary.Read(c.votes, binary.BigEndian, &theirs); err != nil {
		return err
	}
	return l.conclude(c, refusal, theirs)
}

// meetCaller runs the other side.
func (l *link) meetCaller(c *conn) error {
	began := l.copies.now()
	if _, err := c.votes.Write(l.incarnation[:]); err != nil {
		return err
	}
	var theirs introduction
	if err := binary.Read(c.votes, binary.BigEndian, &theirs); err != nil {
		return err
	}
	c.incarnation = theirs.Incarnation
	if err := context.Cause(l.listed); err != nil {
		return err
	}
	ours, refusal := l.judge(c, began)
	if err := binary.Write(c.votes, binary.BigEndian, ours); err != nil {
		return err
	}
	return l.conclude(c, refusal, theirs.Verdict)
}

// judge returns this end's verdict and, unless that is welcome, why. Neither copy of a
// member that runs twice gets a session: their votes would conflict, and since both keep
// calling, it shows when one has gone.
func (l *link) judge(c *conn, began moment) (verdict, error) {
	s := l.session.Load()
	if s != nil {
		l.copies.stillThere(s.conn.incarnation)
	}
	if other, found := l.copies.meet(c.incarnation, c.remote, began, 2*l.patienceOn(c)); found {
		err := fmt.Errorf("member %d is %w, at %s and at %s: neither is linked until one stops", l.peer, ErrRunningTwice, min(other, c.remote), max(other, c.remote))
		if s != nil {
			s.end(err)
		}
		return twice, err
	}
	if l.cfg.Self > l.peer && !l.choose(c) {
		return spare, errSpare
	}
	return welcome, nil
}

// choose takes c, unless this run of the peer has a connection already.
func (l *link) choose(c *conn) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if old := l.chosen; old != nil && old.incarnation == c.incarnation && old.ended.Load() == nil {
		return false
	}
	l.chosen = c
	return true
}

// conclude returns nil if both ends want the connection.
func (l *link) conclude(c *conn, refusal error, theirs verdict) error {
	if theirs == twice {
		l.witnesses.add(l.peer, 2*l.patienceOn(c))
		return fmt.Errorf("member %d says that this member is %w", l.peer, ErrRunningTwice)
	}
	l.witnesses.remove(l.peer)
	if refusal == nil && theirs != welcome {
		return errSpare
	}
	return refusal
}
