package main

import (
	"context"
	"fmt"
	"path/filepath"

	"github.com/dbft/dbft"
)

const banks = 4

// consortium is all the banks in one process. Each has a node and a ledger.
type consortium struct {
	*dbft.Local
	ledgers [banks]*ledger
	opening books
}

// startConsortium starts banks that each keep so many bytes of the latest blocks.
func startConsortium(ctx context.Context, dir string, opening books, retain int64) (c *consortium, err error) {
	c = &consortium{opening: opening}
	c.Local, err = dbft.StartLocal(ctx, banks, func(i int, cfg *dbft.Config) {
		c.ledgers[i] = newLedger(opening)
		cfg.Dir, cfg.Retain = filepath.Join(dir, fmt.Sprint("bank", i)), retain
		cfg.App, cfg.Check = c.ledgers[i], check
	})
	return c, err
}

// restart stops every bank, and starts each again with nothing but its folder.
func (c *consortium) restart(ctx context.Context) error {
	if err := c.Close(); err != nil {
		return err
	}
	for i := range banks {
		c.ledgers[i] = newLedger(c.opening)
		err := c.Restart(ctx, i, func(cfg *dbft.Config) {
			cfg.Existing = true // a vanished folder is an error, not a new member
			cfg.App = c.ledgers[i]
		})
		if err != nil {
			return err
		}
	}
	return c.WaitReady(ctx)
}

// read returns a bank's books, with every transfer that any bank has answered.
func (c *consortium) read(ctx context.Context, bank int) (books, error) {
	if _, err := c.Nodes[bank].Barrier(ctx); err != nil {
		return nil, err
	}
	return c.ledgers[bank].copy(), nil
}
