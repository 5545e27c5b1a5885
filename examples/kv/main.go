// Kv is a replicated key-value store with linearizable reads: once a write has
// returned, at any member, no later read at any member misses it.
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/dbft/dbft"
)

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) error {
	dir, err := os.MkdirTemp("", "dbft-kv-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	cluster, replicas, err := start(ctx, 4, func(i int, cfg *dbft.Config) {
		cfg.Dir, cfg.Retain = filepath.Join(dir, fmt.Sprint(i)), 128<<20
	})
	if err != nil {
		return err
	}
	defer cluster.Close()
	if err := cluster.WaitReady(ctx); err != nil {
		return err
	}

	// The last write repeats the one before, as if its answer had been lost.
	for writer, colour := range []string{"red", "green", "blue", "blue"} {
		old, err := replicas[writer].put(ctx, "paint it "+colour, "colour", colour)
		if err != nil {
			return err
		}
		read, err := replicas[3].get(ctx, "colour")
		if err != nil {
			return err
		}
		fmt.Printf("member %d replaces %q with %q, member 3 reads %q\n", writer, old, colour, read.Value)
	}
	return nil
}

// start runs n members in this process.
func start(ctx context.Context, n int, options ...func(int, *dbft.Config)) (*dbft.Local, []replica, error) {
	replicas := make([]replica, n)
	asStore := func(i int, cfg *dbft.Config) {
		replicas[i].state = newState()
		cfg.App, cfg.Check = replicas[i].state, check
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
