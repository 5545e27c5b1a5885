package control

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"os"
	"time"

	"golang.org/x/net/netutil"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

const (
	maxConnections = 16
	maxRequestSize = 8 << 10
	// greetingWait is how long a stranger can hold a connection.
	greetingWait = 3 * time.Second
	// barrierWait is for one try at a barrier, and hopelessWait for one without a quorum.
	barrierWait, hopelessWait = 10 * time.Second, 500 * time.Millisecond
)

type server struct {
	node     *dbft.Node
	describe func() remote.Membership
	logger   *slog.Logger
}

// Serve answers for a folder's node, until stop is called. That is to be after the node has stopped.
func Serve(folder *clusterfile.Node, node *dbft.Node, describe func() remote.Membership, logger *slog.Logger) (stop func(), _ error) {
	config, err := tlsConfig(folder.Key)
	if err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		if listener, err = net.Listen("tcp", "[::1]:0"); err != nil {
			return nil, err
		}
	}
	address := listener.Addr().String()
	if err := os.WriteFile(addressPath(folder), []byte(address+"\n"), 0o644); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	s, mux := server{node, describe, logger}, http.NewServeMux()
	for path, serve := range map[string]func(*http.Request) view{knownPath: s.known, latestPath: s.latest, approvalPath: s.approve} {
		mux.HandleFunc("POST "+path, func(w http.ResponseWriter, r *http.Request) {
			_ = json.NewEncoder(w).Encode(serve(r)) // a caller that has left needs no answer
		})
	}
	web := &http.Server{
		Handler: http.MaxBytesHandler(mux, maxRequestSize), ReadHeaderTimeout: greetingWait,
		ErrorLog: slog.NewLogLogger(logger.Handler(), slog.LevelDebug),
	}
	web.SetKeepAlivesEnabled(false)
	done := make(chan struct{})
	go func() {
		defer close(done)
		_ = web.Serve(tls.NewListener(netutil.LimitListener(listener, maxConnections), config)) // until it is closed
	}()
	return func() {
		// The next node of this folder may have started.
		if written, _ := readAddress(folder); written == address {
			_ = os.Remove(addressPath(folder)) // an old address misleads nobody
		}
		_ = web.Close()
		<-done
	}, nil
}

func (s server) known(*http.Request) view {
	v, status := view{Membership: s.describe(), Received: make(map[int]uint64)}, s.node.Status()
	for _, m := range v.Members {
		if m.Number < len(status.Members) {
			v.Received[m.Number] = status.Members[m.Number].Link.MessagesReceived
		}
	}
	return v
}

func (s server) latest(r *http.Request) view {
	before, patience := s.describe(), barrierWait
	if countLive(before.Members) < quorumOf(before.N) {
		patience = hopelessWait
	}
	ctx, cancel := context.WithTimeout(r.Context(), patience)
	defer cancel()
	go func() {
		defer cancel() // the next epoch may have no quorum
		_, _ = s.node.WaitEpoch(ctx, before.Epoch+1)
	}()
	_, err := s.node.Barrier(ctx)
	after := s.known(r)
	after.IsLatest = uint64(len(after.Made)) == after.Epoch &&
		(err == nil || before.Epoch == after.Epoch && isVouchedFor(&before) && isVouchedFor(&after.Membership))
	return after
}

// isVouchedFor stands in for a barrier where there is no quorum, as while a newcomer is awaited. It holds if
// t+1 live members are not ahead of the node. The epoch cannot have ended without one of them.
func isVouchedFor(m *remote.Membership) bool {
	level := 0
	for _, member := range m.Members {
		if member.Live && member.Height == m.Height {
			level++
		}
	}
	return level > m.T && !m.CatchingUp
}

func (s server) approve(r *http.Request) view {
	var a approval
	err := json.NewDecoder(r.Body).Decode(&a)
	if err == nil && a.Change == (remote.Change{}) {
		s.logger.Info("the operator withdraws this member's approval")
		err = s.node.Withdraw(r.Context())
	} else if err == nil {
		s.logger.Info("the operator approves a change of members", "epoch", a.Epoch, "add", a.Change.Add.Key, "remove", a.Change.Remove)
		err = s.node.ApproveIn(r.Context(), a.Epoch, a.Change.ToChange())
	}
	v := s.known(r)
	if err != nil {
		v.Failure, v.IsBadChange, v.Removed = err.Error(), errors.Is(err, dbft.ErrBadChange), v.Removed || errors.Is(err, dbft.ErrRemoved)
	}
	return v
}

// NoteRemoval marks the folder of a removed member. The commands read the mark in place of the node's answers.
func NoteRemoval(folder *clusterfile.Node, last remote.Membership) error {
	last.Removed = true
	content, err := json.MarshalIndent(last, "", "  ")
	if err != nil {
		return err
	}
	return clusterfile.WriteNew(folder.RemovalPath(), string(content)+"\n", 0o644)
}
