package harness

import (
	"context"
	"encoding/gob"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/rpc"
	"os"
	"sync"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/audit"
	"github.com/dbft/dbft/wire"
)

const specVariable = "DBFT_TEST_NODE"

// spec is what a child is told.
type spec struct {
	Members          []dbft.Member
	Pipeline         int
	Invitation       *dbft.Epoch
	Key, Dir, Events string
	Applied          uint64
	Rejoin           bool
	Pruning          Pruning
}

// event is a vote that a child is about to send for the first time, a block that it applies,
// or the height that it restores. It goes to a file, which outlives kill -9, so that the test can hold a node
// to its earlier runs even where no peer has survived to remember.
type event struct {
	Vote     *Vote
	Block    *audit.Block
	Txs      [][]byte // the block's, if it may be pruned
	Restored uint64
}

func childMain(encoded string) {
	var s spec
	err := json.Unmarshal([]byte(encoded), &s)
	if err == nil {
		err = s.run()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// run takes calls on standard input, so the child needs no port but its UDP one, and
// ends when the test does.
func (s *spec) run() error {
	key, err := dbft.ParsePrivateKey(s.Key)
	if err != nil {
		return err
	}
	file, err := os.OpenFile(s.Events, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	events := gob.NewEncoder(file)
	node, err := dbft.Start(context.Background(), dbft.Config{
		Members: s.Members, Pipeline: s.Pipeline, Invitation: s.Invitation, Key: key, Dir: s.Dir, Existing: true, Rejoin: s.Rejoin,
		Network: s.Pruning.stall(recordVotes(events)), Logger: slog.New(slog.NewTextHandler(os.Stderr, nil)),
		App: &recorder{s.Applied, s.Pruning.State, events}, Retain: s.Pruning.Retain,
	})
	if err != nil {
		return err
	}
	server := rpc.NewServer()
	if err := server.RegisterName("node", service{node}); err != nil {
		return errors.Join(err, node.Close())
	}
	go server.ServeConn(duplex{service{node}, os.Stdout})
	<-node.Done()
	return errors.Join(node.Err(), file.Close())
}

func recordVotes(events *gob.Encoder) wire.Network {
	var mu sync.Mutex
	sent := make(map[Vote]bool)
	return Interceptor{Network: wire.QUIC{}, OnSend: func(_ int, m wire.Message) (drop bool) {
		mu.Lock()
		defer mu.Unlock()
		if vote, ok := VoteOf(m); ok && !sent[vote] {
			sent[vote] = true
			if err := events.Encode(event{Vote: &vote}); err != nil {
				panic(err)
			}
		}
		return false
	}}
}

type duplex struct {
	io.Reader
	io.WriteCloser
}

// service is what a test can ask of a child.
type service struct{ node *dbft.Node }

// Read reads the calls, and closes the node at their end. The server would first wait
// for those in progress, which without a quorum never return.
func (s service) Read(p []byte) (int, error) {
	n, err := os.Stdin.Read(p)
	if err != nil {
		_ = s.node.Close() // run reports it
	}
	return n, err
}

func (s service) Submit(tx dbft.Tx, receipts *[]dbft.Receipt) error {
	pending, err := s.node.Enqueue(context.Background(), tx)
	if err == nil {
		*receipts, err = pending.Wait(context.Background())
	}
	return err
}

func (s service) Approve(change dbft.Change, _ *struct{}) error {
	return s.node.Approve(context.Background(), change)
}

func (s service) WaitEpoch(number uint64, e *dbft.Epoch) (err error) {
	*e, err = s.node.WaitEpoch(context.Background(), number)
	return err
}

func (s service) Status(_ struct{}, status *dbft.Status) error {
	*status = s.node.Status()
	return nil
}
