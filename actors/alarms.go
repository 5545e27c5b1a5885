package actors

import (
	"log/slog"
	"maps"
	"sync"

	"github.com/dbft/dbft/internal/node/alarm"
)

// alarms holds the conditions that the driver has noticed, for any goroutine.
type alarms struct {
	logger *slog.Logger
	mu     sync.Mutex
	raised map[alarm.Kind]string

	followed map[alarm.Kind]string // only the hub uses it
}

// set raises an alarm, or changes its text. An empty text ends it. Its start and end are logged.
func (a *alarms) set(kind alarm.Kind, text string) {
	a.mu.Lock()
	_, wasRaised := a.raised[kind]
	if a.raised[kind] = text; text == "" {
		delete(a.raised, kind)
	}
	a.mu.Unlock()
	if !wasRaised && text != "" {
		a.logger.Error(text, "alarm", kind)
	} else if wasRaised && text == "" {
		a.logger.Info("alarm is over", "alarm", kind)
	}
}

// follow makes the replica's alarms these.
func (a *alarms) follow(current map[alarm.Kind]string) {
	for kind := range a.followed {
		if current[kind] == "" {
			a.set(kind, "")
		}
	}
	for kind, text := range current {
		a.set(kind, text)
	}
	a.followed = current
}

func (a *alarms) all() map[alarm.Kind]string {
	a.mu.Lock()
	defer a.mu.Unlock()
	return maps.Clone(a.raised)
}
