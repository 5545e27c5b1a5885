// Kv is a replicated key-value store with linearizable reads: once a write has
// returned, at any member, no later read at any member misses it.
package main

import (
	"context"
	"fmt"
	"log"

	"github.com/dbft/dbft"
)

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) error {
	cluster, replicas, err := start(ctx, 4)
	if err != nil {
		return err
	}
	defer cluster.Close()

	for writer, colour := range []string{"red", "green", "blue"} {
		if err := replicas[writer].put(ctx, "colour", colour); err != nil {
			return err
		}
		value, err := replicas[3].get(ctx, "colour")
		if err != nil {
			return err
		}
		fmt.Printf("member %d writes %s, member 3 reads %s\n", writer, colour, value)
	}
	return nil
}

// start runs n members in this process.
func start(ctx context.Context, n int, options ...func(int, *dbft.Config)) (*dbft.Local, []replica, error) {
	replicas := make([]replica, n)
	asStore := func(i int, cfg *dbft.Config) {
		replicas[i].state = newState()
		cfg.App, cfg.Valid = replicas[i].state, valid
	}
	cluster, err := dbft.StartLocal(ctx, n, append([]func(int, *dbft.Config){asStore}, options...)...)
	if err != nil {
		return nil, nil, err
	}
	for i, node := range cluster.Nodes {
		replicas[i].node = node
	}
	return cluster, replicas, nil
}
