package control

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

const (
	startWait    = 3 * time.Second
	firstAwaited = "the node to answer"
)

// Operator acts at a folder's node.
type Operator struct {
	// Progress, unless nil, is told what a call waits for, each time that this changes.
	Progress func(awaited string)

	folder *clusterfile.Node
	// awaited and holdUp, which is the node's own word, explain a timeout.
	awaited, holdUp string
}

// NewOperator sends nothing yet.
func NewOperator(folder *clusterfile.Node) *Operator {
	return &Operator{folder: folder, awaited: firstAwaited}
}

// AwaitStart gives a node that has just been started a moment to answer. The next call says why it does not.
func (o *Operator) AwaitStart(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, startWait)
	defer cancel()
	for ctx.Err() == nil {
		if _, err := o.ask(ctx, knownPath, approval{}); err == nil {
			break
		}
		o.pause(ctx, "the node to start")
	}
	o.awaited = firstAwaited
}

// Membership returns what the node knows or, if it has been removed, what it knew last.
func (o *Operator) Membership(ctx context.Context) (remote.Membership, error) {
	v, err := o.ask(ctx, knownPath, approval{})
	if err == nil && len(v.Members) == 0 {
		err = o.folder.Removal()
	}
	return v.Membership, err
}

// Invite returns the cluster file for the latest members, once a change that is decided has taken effect.
// A removed member invites only its successor, to the epoch that has begun with that.
func (o *Operator) Invite(ctx context.Context) (*clusterfile.Cluster, remote.Membership, error) {
	for {
		v, err := o.ask(ctx, latestPath, approval{})
		switch last := len(v.Made) - 1; {
		case err != nil:
			return nil, v.Membership, err
		case v.Removed && (last < 0 || v.Made[last].Remove != o.folder.Key.Public() || v.Made[last].Add == remote.Entry{}):
			return nil, v.Membership, fmt.Errorf("%s: %w; take the invitation from a current member", o.folder.Dir, dbft.ErrRemoved)
		case v.Removed || v.IsLatest && !v.isChanging():
			return o.folder.Cluster.Invite(v.ToEpoch()), v.Membership, nil
		}
		o.awaitLatest(ctx, &v)
	}
}

func (v *view) isChanging() bool {
	return slices.ContainsFunc(v.Pending, func(p remote.PendingChange) bool { return p.Decided })
}

func (o *Operator) awaitLatest(ctx context.Context, v *view) {
	if v.isChanging() {
		o.pause(ctx, fmt.Sprintf("epoch %d to begin, since a change is decided", v.Epoch+1))
	} else {
		o.pause(ctx, "the node to show that it is up to date")
	}
}

// pause comes between two questions to the node.
func (o *Operator) pause(ctx context.Context, awaited string) {
	if awaited != o.awaited && o.Progress != nil {
		o.Progress(awaited)
	}
	o.awaited = awaited
	select {
	case <-ctx.Done():
	case <-time.After(50 * time.Millisecond):
	}
}

// ask takes the mark of a removed member for its node's answer.
func (o *Operator) ask(ctx context.Context, path string, a approval) (view, error) {
	v, err := o.call(ctx, path, a)
	switch {
	case err == nil:
		o.holdUp = v.Waiting
		return v, nil
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		return v, fmt.Errorf("%w, waiting for %s", ctx.Err(), strings.TrimSuffix(o.awaited+": "+o.holdUp, ": "))
	case ctx.Err() != nil:
		return v, ctx.Err()
	case o.folder.IsRemoved():
		v = view{Membership: remote.Membership{Self: o.folder.Self, Removed: true}}
		mark, _ := os.ReadFile(o.folder.RemovalPath())
		_ = json.Unmarshal(mark, &v) // without it, only the removal is known
		return v, nil
	case errors.Is(err, os.ErrNotExist):
		return v, fmt.Errorf("the node of %s is not running, or is of an older version; start it with `%s`", o.folder.Dir, o.folder.Command())
	}
	return v, fmt.Errorf("the node of %s does not answer: %w; is it running, on this machine and in this container?", o.folder.Dir, err)
}

func (o *Operator) call(ctx context.Context, path string, a approval) (v view, _ error) {
	address, err := readAddress(o.folder)
	if err != nil {
		return v, err
	}
	body, _ := json.Marshal(a) // which has only plain values
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "https://"+address+path, bytes.NewReader(body))
	if err != nil {
		return v, err
	}
	config, err := tlsConfig(o.folder.Key)
	if err != nil {
		return v, err
	}
	response, err := (&http.Transport{TLSClientConfig: config, DisableKeepAlives: true, TLSHandshakeTimeout: 10 * time.Second}).RoundTrip(request)
	if err != nil {
		return v, err
	}
	defer response.Body.Close()
	err = json.NewDecoder(response.Body).Decode(&v)
	return v, err
}

func readAddress(folder *clusterfile.Node) (string, error) {
	content, err := os.ReadFile(addressPath(folder))
	return strings.TrimSpace(string(content)), err
}
