package client_test

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/client"
	"github.com/dbft/dbft/internal/service/httpapi"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
	"github.com/dbft/dbft/internal/test/harness"
)

// witness is a node that gives one status, and one block for every height.
type witness struct {
	status remote.Status
	block  remote.Block
	// after, unless nil, holds its answers back until it is closed.
	after chan struct{}
}

func (n witness) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if n.after != nil {
		select {
		case <-n.after:
		case <-r.Context().Done():
		}
	}
	if r.URL.Path == "/v1/status" {
		say(w, n.status)
	} else {
		say(w, n.block)
	}
}

func clientOf(t *testing.T, cfg client.Config, handlers ...http.Handler) *client.Client {
	for _, h := range handlers {
		server := httptest.NewServer(h)
		t.Cleanup(server.Close)
		cfg.Nodes = append(cfg.Nodes, client.Node{URL: server.URL})
	}
	c, err := client.New(cfg)
	must(t, err)
	t.Cleanup(c.Close)
	return c
}

func TestAFormerMemberVouchesForNothing(t *testing.T) {
	t.Parallel()
	const former, liar, a, b, c = 2, 300, 256, 65536, 70000
	truth, forgery := remote.Block{Height: 1, Hash: dbft.Hash{1}}, remote.Block{Height: 1, Hash: dbft.Hash{2}}
	for name, tc := range map[string]struct{ former, liar remote.Status }{
		"it keeps quiet about it":     {remote.Status{Self: former}, remote.Status{Self: liar}},
		"it says so itself":           {remote.Status{Self: 9, Removed: true}, remote.Status{Self: liar}},
		"both call the others former": {remote.Status{Self: former, Former: []int{c, a, b}}, remote.Status{Self: liar, Former: []int{a, b, c}}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			late := make(chan struct{}) // the forgers are the first to answer
			defer time.AfterFunc(50*time.Millisecond, func() { close(late) }).Stop()
			correct := func(number int) witness {
				return witness{remote.Status{Self: number, Former: []int{former}}, truth, late}
			}
			cluster := clientOf(t, client.Config{Faulty: 1}, witness{tc.former, forgery, nil}, witness{tc.liar, forgery, nil}, correct(a), correct(b), correct(c))
			if block, err := cluster.Block(harness.Patient(t), 1); err != nil || block.Hash != truth.Hash {
				t.Errorf("%+v, %v", block, err)
			}
		})
	}
}

func TestALiarCannotHaveACorrectMemberDiscounted(t *testing.T) {
	t.Parallel()
	truth := remote.Block{Height: 1, Hash: dbft.Hash{1}, Epoch: 1, Next: &remote.Epoch{Number: 2, Members: []remote.EpochMember{{Number: 1}}}}
	for name, status := range map[string]remote.Status{
		"calls them former":                 {Self: 0, Epoch: 99, Former: []int{1, 257}},
		"takes one's number, and is former": {Self: 1, Removed: true, Former: []int{1, 257}},
	} {
		forgery := truth
		forgery.Next = &remote.Epoch{Number: 2, Members: []remote.EpochMember{{Number: 0}}}
		c := clientOf(t, client.Config{Faulty: 1}, witness{status, forgery, nil}, witness{remote.Status{Self: 1}, truth, nil}, witness{remote.Status{Self: 257}, truth, nil})
		if block, err := c.Block(harness.Patient(t), 1); err != nil || block.Next.Members[0].Number != 1 {
			t.Errorf("%s: %+v, %v", name, block, err)
		}
	}
}

func TestMembersMustAgreeOnABlocksEpochs(t *testing.T) {
	t.Parallel()
	c := clientOf(t, client.Config{Faulty: 1}, witness{remote.Status{Self: 0}, remote.Block{Height: 1}, nil}, witness{remote.Status{Self: 1}, remote.Block{Height: 1, Epoch: 1}, nil},
		witness{remote.Status{Self: 2}, remote.Block{Height: 1, Next: &remote.Epoch{Number: 1}}, nil})
	ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	if block, err := c.Block(ctx, 1); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("%+v, %v", block, err)
	}
}

// seat is a URL that passes from member to member.
type seat struct{ atomic.Pointer[httpapi.API] }

func (s *seat) ServeHTTP(w http.ResponseWriter, r *http.Request) { s.Load().ServeHTTP(w, r) }

func TestAClientOutlastsAllFounders(t *testing.T) {
	t.Parallel()
	cluster, ctx := harness.StartInMemory(t, 4), harness.Patient(t)
	var seats [4]seat
	for i := range seats {
		seats[i].Store(httpapi.New(cluster.Nodes[i], httpapi.Config{}))
	}
	trusting, wary := clientOf(t, client.Config{Faulty: 0}, &seats[0], &seats[1], &seats[2], &seats[3]), clientOf(t, client.Config{Faulty: 1}, &seats[0], &seats[1], &seats[2], &seats[3])
	submit := func(epoch int) {
		t.Helper()
		for _, c := range []*client.Client{trusting, wary} {
			receipt, err := c.Submit(ctx, []byte("pay"))
			must(t, err)
			if block, err := c.Block(ctx, receipt.Height); err != nil || block.Epoch != uint64(epoch) {
				t.Fatalf("in epoch %d: %+v, %v", epoch, block, err)
			}
		}
	}
	submit(0)
	for i := range seats {
		successor := cluster.Replace(i)
		submit(i + 1) // while the former member's API still answers
		seats[i].Store(httpapi.New(cluster.Nodes[successor], httpapi.Config{}))
	}
	submit(len(seats))
}
