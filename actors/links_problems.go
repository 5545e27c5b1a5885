package actors

import (
	"fmt"
	"strings"
	"time"

	"github.com/dbft/dbft/internal/node/alarm"
)

// refusalStands is how long a refused handshake says more than the failed calls since: a
// peer may call and be refused, though it cannot be called.
const refusalStands = 10 * time.Second

// goneAfter is how long a member has had no link before the node wonders whether it has left.
const goneAfter = 30 * time.Second

// problem is what has gone wrong with a link since it was last up.
type problem struct {
	ended, failed, refused error
	since, refusedAt       time.Time
}

func (p *problem) String() string {
	if p.refused != nil {
		return p.refused.Error()
	}
	var parts []string
	if p.failed != nil {
		parts = append(parts, "it has not called, and calls to it fail: "+p.failed.Error())
	}
	if p.ended != nil {
		parts = append(parts, "the last session ended: "+p.ended.Error())
	}
	if parts == nil {
		return "it has neither called nor answered yet"
	}
	return strings.Join(parts, "; ")
}

func (l *links) callFailed(peer int, cause error) {
	l.note(peer, func(p *problem) {
		if p.failed = cause; time.Since(p.refusedAt) > refusalStands {
			p.refused = nil
		}
	})
}

func (l *links) socketDead(cause error) {
	text := ""
	if cause != nil && l.running() {
		text = fmt.Sprintf("the socket for peers has died, and cannot be opened again (%v): free its port, or give this host its address back", cause)
	}
	l.node.alarms.set(alarm.SocketDead, text)
}

func (l *links) runningTwice(witnesses []int) {
	text := ""
	if witnesses != nil {
		text = fmt.Sprintf("this member is running twice: %d of its peers meet its key in two processes, and link with neither; stop the copy of its folder", len(witnesses))
	}
	l.node.alarms.set(alarm.RunningTwice, text)
}

// note reports whether the peer is a member.
func (l *links) note(peer int, change func(*problem)) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	p := l.problems[peer]
	if p != nil {
		change(p)
	}
	return p != nil
}

// problemWith means something only for a member without a link.
func (l *links) problemWith(peer int) (copied problem) {
	l.note(peer, func(p *problem) { copied = *p })
	return copied
}
