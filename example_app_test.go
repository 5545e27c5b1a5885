package dbft_test

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"maps"
	"sync"
	"time"

	"github.com/dbft/dbft"
)

var errTaken = errors.New("the seat is taken")

// seats is an application with every optional ability. A transaction is a seat to book.
type seats struct {
	mu      sync.Mutex // for readers: the node never calls two methods at once
	height  uint64
	booked  map[string]time.Time
	results []dbft.Result
}

var _ interface {
	dbft.Executor
	dbft.StateHasher
	dbft.Snapshotter
} = (*seats)(nil)

func (s *seats) Applied() uint64 { return s.height }

func (s *seats) Apply(b *dbft.Block) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.results = s.results[:0]
	for _, seat := range b.Txs {
		s.results = append(s.results, s.book(string(seat), b.Time))
	}
	s.height = b.Height
	return nil
}

func (s *seats) Results() []dbft.Result { return s.results }

func (s *seats) book(seat string, now time.Time) dbft.Result {
	if _, isTaken := s.booked[seat]; isTaken {
		return dbft.Result{Err: errTaken}
	}
	s.booked[seat] = now
	return dbft.Result{Data: fmt.Append(nil, "ticket ", len(s.booked))}
}

func (s *seats) isBooked(seat string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, isTaken := s.booked[seat]
	return isTaken
}

func (s *seats) StateHash() dbft.StateHash {
	return sha256.Sum256(fmt.Append(nil, s.booked)) // it sorts the keys
}

func (s *seats) Snapshot() func(io.Writer) error {
	booked := maps.Clone(s.booked)
	return func(w io.Writer) error { return json.NewEncoder(w).Encode(booked) } // it sorts the keys
}

func (s *seats) Restore(height uint64, r io.Reader) error {
	var booked map[string]time.Time
	if err := json.NewDecoder(r).Decode(&booked); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.height, s.booked = height, booked
	return nil
}

func checkSeat(tx []byte) error {
	var row uint
	var letter rune
	if _, err := fmt.Sscanf(string(tx), "%d%c", &row, &letter); err != nil || letter > 'F' || fmt.Sprintf("%d%c", row, letter) != string(tx) {
		return errors.New("a seat is a row and a letter up to F")
	}
	return nil
}

func Example_application() {
	ctx := context.Background()
	apps := make([]*seats, 4)
	cluster, err := dbft.StartLocal(ctx, len(apps), func(i int, cfg *dbft.Config) {
		apps[i] = &seats{booked: make(map[string]time.Time)}
		cfg.App, cfg.Check = apps[i], checkSeat
	})
	if err != nil {
		log.Fatal(err)
	}

	for i, tx := range []dbft.Tx{
		{Key: "Ann", Data: []byte("12A")},
		{Key: "Ann", Data: []byte("12A")}, // a retry, at another node
		{Key: "Bob", Data: []byte("12A")},
		{Key: "Bob", Data: []byte("cockpit")},
	} {
		_, ticket, err := cluster.Nodes[i].Execute(ctx, tx)
		fmt.Printf("%q %v\n", ticket, err)
	}

	node := cluster.Nodes[3]
	if _, err := node.Barrier(ctx); err != nil {
		log.Fatal(err)
	}
	fmt.Println(apps[3].isBooked("12A"))
	fmt.Println(cluster.Close())
	// Output:
	// "ticket 1" <nil>
	// "ticket 1" <nil>
	// "" refused by the application: the seat is taken
	// "" transaction is not valid: a seat is a row and a letter up to F
	// true
	// <nil>
}
