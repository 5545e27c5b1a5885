package remote

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
)

// The headers by which a client keeps several submissions open, and in order.
const (
	// NotifyHeader, set to NotifyTaken, asks for a 102 once the node has taken the transactions.
	NotifyHeader = "Dbft-Notify"
	NotifyTaken  = "taken"
	// PoolHeader names, in the 102, the pool that took them. Any other pool refuses a request
	// that has this name: that of the node after a restart, or of another behind the same URL.
	PoolHeader = "Dbft-Pool"
)

// Order places a submission among others that are open. The zero value suits a lone one.
type Order struct {
	// Pool, unless empty, is the only one that may take the transactions.
	Pool string
	// Taken, unless nil, is called at most once, when the node says which pool took them.
	// An older node does not say so, and a proxy may not pass it on.
	Taken func(pool string)
	// Results asks for them, beside the receipts.
	Results bool
}

func (o Order) describe(header http.Header) {
	if o.Taken != nil {
		header.Set(NotifyHeader, NotifyTaken)
	}
	if o.Pool != "" {
		header.Set(PoolHeader, o.Pool)
	}
}

// listen returns a context whose request calls Taken.
func (n *Node) listen(ctx context.Context, o Order) context.Context {
	if o.Taken == nil {
		return ctx
	}
	const maxInformational = 8 // net/http leaves this bound to whoever listens
	count, told := 0, false
	return httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{Got1xxResponse: func(status int, header textproto.MIMEHeader) error {
		if count++; count > maxInformational {
			return errors.New("too many informational answers")
		}
		if pool := header.Get(PoolHeader); status == http.StatusProcessing && pool != "" && !told {
			told = true
			o.Taken(pool)
		}
		// nginx takes a 102 for the answer, signs it as one, and may never pass the true one on.
		if status == http.StatusProcessing && header.Get("Server") != "" {
			n.garbles102.Store(true)
			return errors.New("a proxy took the node's 102 for its answer; later requests ask for none")
		}
		return nil
	}})
}
