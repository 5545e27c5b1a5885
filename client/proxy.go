package client

import (
	"errors"
	"net/http"
	"slices"

	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

// minSplit bounds how small a liar that poses as a proxy can make the requests.
const minSplit = 32 << 10

// adaptToProxy reports whether the first request's error is a proxy's doing, which another try at
// the same node can avoid. nginx by default refuses a body over 1 MiB.
func (p *pipeline) adaptToProxy(err error) bool {
	refusal, ok := errors.AsType[*remote.Refusal](err)
	if !ok || !refusal.ByProxy || refusal.Status != http.StatusRequestEntityTooLarge {
		return false
	}
	first := p.queue[0]
	if len(first.txs) == 1 || first.body < minSplit {
		return false
	}
	p.giveUpTries()
	front, back := first.halves()
	p.queue = slices.Replace(p.queue, 0, 1, front, back)
	p.maxBody = min(p.maxBody, first.body/2)
	return true
}
