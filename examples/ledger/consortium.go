package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/dbft/dbft"
)

const banks = 4

// consortium is all the banks in one process. Each has a node and a ledger.
type consortium struct {
	*dbft.Local
	ledgers [banks]*ledger
	dir     string
	opening map[account]uint64
}

func startConsortium(ctx context.Context, dir string, opening map[account]uint64) (c *consortium, err error) {
	c = &consortium{dir: dir, opening: opening}
	if err := c.openLedgers(); err != nil {
		return nil, err
	}
	c.Local, err = dbft.StartLocal(ctx, banks, func(i int, cfg *dbft.Config) {
		cfg.Dir = filepath.Join(dir, fmt.Sprint("bank", i))
		cfg.Valid = valid
		cfg.App = c.ledgers[i]
	})
	return c, err
}

func (c *consortium) openLedgers() (err error) {
	for i := range c.ledgers {
		if c.ledgers[i], err = openLedger(c.booksPath(i), c.opening); err != nil {
			return err
		}
	}
	return nil
}

func (c *consortium) booksPath(bank int) string {
	return filepath.Join(c.dir, fmt.Sprintf("bank%d.json", bank))
}

// restart stops every bank, and starts each again with nothing but its files.
func (c *consortium) restart(ctx context.Context) error {
	if err := errors.Join(c.Close(), c.openLedgers()); err != nil {
		return err
	}
	for i := range banks {
		err := c.Restart(ctx, i, func(cfg *dbft.Config) {
			cfg.Existing = true // a vanished folder is an error, not a new member
			cfg.App = c.ledgers[i]
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// submitAll deals transactions to the banks in turn, all at once, and returns the
// height by which all of them are in the log.
func (c *consortium) submitAll(ctx context.Context, txs ...[]byte) (height uint64, err error) {
	pending := make([]*dbft.Pending, len(txs))
	for i, tx := range txs {
		if pending[i], err = c.Nodes[i%banks].Enqueue(ctx, dbft.Tx{Data: tx}); err != nil {
			return 0, err
		}
	}
	for _, p := range pending {
		receipts, err := p.Wait(ctx)
		if err != nil {
			return 0, err
		}
		height = max(height, receipts[0].Height)
	}
	return height, nil
}
