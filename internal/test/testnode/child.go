package testnode

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/rpc"
	"os"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/wire"
)

const specVariable = "DBFT_TEST_NODE"

// spec is what a child is told.
type spec struct {
	Members []dbft.Member
	Key     string
	Dir     string
	Diary   string
	Applied uint64
	Rejoin  bool
}

// Main runs the tests or, in a process that a [Cluster] has started, a node.
func Main(m *testing.M) {
	encoded := os.Getenv(specVariable)
	if encoded == "" {
		m.Run()
		return
	}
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

func (s *spec) run() error {
	key, err := dbft.ParsePrivateKey(s.Key)
	if err != nil {
		return err
	}
	file, err := os.Create(s.Diary)
	if err != nil {
		return err
	}
	d := &diary{Network: wire.QUIC{}, out: file, applied: s.Applied}
	node, err := dbft.Start(context.Background(), dbft.Config{
		Members: s.Members, Key: key, Dir: s.Dir, Existing: true, Rejoin: s.Rejoin,
		Network: d, App: d, Logger: slog.New(slog.NewTextHandler(os.Stderr, nil)),
	})
	if err != nil {
		return err
	}
	server := rpc.NewServer()
	if err := server.RegisterName("node", service{node}); err != nil {
		return errors.Join(err, node.Close())
	}
	go server.ServeConn(duplex{&stopAtEnd{os.Stdin, node}, os.Stdout})
	<-node.Done()
	return errors.Join(node.Err(), file.Close())
}

type duplex struct {
	io.Reader
	io.WriteCloser
}

// stopAtEnd closes a node when its input ends. The server would first wait for
// the calls in progress, which without a quorum never return.
type stopAtEnd struct {
	in   io.Reader
	node *dbft.Node
}

func (s *stopAtEnd) Read(p []byte) (int, error) {
	n, err := s.in.Read(p)
	if err != nil {
		_ = s.node.Close() // run reports it
	}
	return n, err
}

// service is what a test can ask of a child.
type service struct{ node *dbft.Node }

func (s service) Submit(tx dbft.Tx, receipt *dbft.Receipt) error {
	pending, err := s.node.Enqueue(context.Background(), tx)
	if err != nil {
		return err
	}
	receipts, err := pending.Wait(context.Background())
	if err == nil {
		*receipt = receipts[0]
	}
	return err
}

func (s service) Status(_ struct{}, status *dbft.Status) error {
	*status = s.node.Status()
	return nil
}
