// Actors runs four members, each a node under a protoactor supervisor of this
// program's own, and drives them by messages alone. It breaks one node on the way,
// and the supervisor restarts it from its disk.
package main

import (
	"errors"
	"fmt"
	"log"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/wire"
)

const patience = time.Minute

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	dir, err := os.MkdirTemp("", "dbft-actors-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	configs, err := configure(4, dir)
	if err != nil {
		return err
	}
	app := new(fragileApp)
	configs[3].App = app

	root := actor.NewActorSystem(actor.WithLoggerFactory(func(*actor.ActorSystem) *slog.Logger {
		return slog.New(slog.DiscardHandler)
	})).Root
	failures := make(chan error, 1)
	var services []*actor.PID
	for _, cfg := range configs {
		pid := root.Spawn(serviceProps(cfg, failures))
		defer func() { _ = root.StopFuture(pid).Wait() }() // stopping a service closes its node
		services = append(services, pid)
	}

	if err := agree(root, services, "red", "blue", "blue", "blue"); err != nil {
		return err
	}

	app.broken.Store(true)
	receipt, err := submit(root, services[0], "hello")
	if err != nil {
		return err
	}
	fmt.Println("member 0 committed: hello")
	fmt.Println("a supervisor restarts its node; is the database to blame?", errors.Is(<-failures, errDatabase))

	got, err := await[*dbft.GotBlock](root.RequestFuture(services[3], &dbft.GetBlock{Height: receipt.Height}, patience))
	if err != nil {
		return err
	}
	if got.Err != nil {
		return got.Err
	}
	fmt.Printf("member 3 reads: %s\n", got.Block.Txs[receipt.Index])
	return nil
}

// configure describes n members on loopback. Across machines, each makes its own
// key, lists the others' addresses and public keys, and leaves Network unset.
func configure(n int, dir string) ([]dbft.Config, error) {
	network, addresses, err := wire.Loopback(n)
	if err != nil {
		return nil, err
	}
	members, configs := make([]dbft.Member, n), make([]dbft.Config, n)
	for i := range n {
		key := dbft.GenerateKey()
		members[i] = dbft.Member{Address: addresses[i], Key: key.Public()}
		configs[i] = dbft.Config{Members: members, Key: key, Network: network, Dir: filepath.Join(dir, strconv.Itoa(i))}
	}
	return configs, nil
}

// agree runs one consensus. No member decides alone, so it asks all before it waits.
func agree(root *actor.RootContext, services []*actor.PID, values ...string) error {
	var answers []*actor.Future
	for i, value := range values {
		answers = append(answers, root.RequestFuture(services[i], &dbft.Propose{Slot: 1, Value: []byte(value)}, patience))
	}
	for i, answer := range answers {
		decided, err := await[*dbft.Decided](answer)
		if err != nil {
			return err
		}
		if decided.Err != nil {
			return decided.Err
		}
		fmt.Printf("member %d proposed %s and decided %s\n", i, values[i], decided.Value)
	}
	return nil
}

func submit(root *actor.RootContext, service *actor.PID, tx string) (dbft.Receipt, error) {
	request := &dbft.Submit{Txs: []dbft.Tx{{Data: []byte(tx)}}}
	committed, err := await[*dbft.Committed](root.RequestFuture(service, request, patience))
	if err != nil {
		return dbft.Receipt{}, err
	}
	if committed.Err != nil {
		return dbft.Receipt{}, committed.Err
	}
	return committed.Receipts[0], nil
}

func await[Answer any](future *actor.Future) (answer Answer, err error) {
	result, err := future.Result()
	if err != nil {
		return answer, err
	}
	return result.(Answer), nil
}

var errDatabase = errors.New("the database is unreachable")

// fragileApp fails once when it is told to, which stops its node.
type fragileApp struct {
	broken  atomic.Bool
	applied atomic.Uint64
}

func (a *fragileApp) Applied() uint64 { return a.applied.Load() }

func (a *fragileApp) Apply(block *dbft.Block) error {
	if a.broken.Swap(false) {
		return errDatabase
	}
	a.applied.Store(block.Height)
	return nil
}

// service stands for an actor of your own: it is a node's parent and supervisor.
type service struct {
	cfg  dbft.Config
	node *actor.PID
}

// serviceProps describes a service that restarts its node up to three times a
// minute, and reports why on failures, if there is room.
func serviceProps(cfg dbft.Config, failures chan<- error) *actor.Props {
	supervisor := actor.NewOneForOneStrategy(3, time.Minute, func(reason any) actor.Directive {
		if err, ok := reason.(error); ok {
			select {
			case failures <- err:
			default:
			}
		}
		return actor.RestartDirective
	})
	return actor.PropsFromProducer(func() actor.Actor { return &service{cfg: cfg} }, actor.WithSupervisor(supervisor))
}

func (s *service) Receive(ctx actor.Context) {
	switch ctx.Message().(type) {
	case *actor.Started:
		s.node = ctx.Spawn(dbft.Props(s.cfg))
	case *dbft.Submit, *dbft.Propose, *dbft.GetBlock:
		ctx.Forward(s.node) // the node answers the one who asked
	}
}
