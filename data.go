package dbft

import (
	"errors"
	"fmt"

	"github.com/dbft/dbft/internal/node/store"
)

// CreateData makes cfg.Dir the data folder of a new member, so that every start,
// the first too, can set Config.Existing. It never overwrites data.
func CreateData(cfg Config) error {
	cfg, err := cfg.withDefaults()
	if err != nil {
		return err
	}
	if cfg.Dir == "" {
		return fmt.Errorf("%w: CreateData needs a Dir", ErrConfig)
	}
	return store.Create(cfg.Dir, cfg.storeOptions())
}

func (c *Config) storeOptions() store.Options {
	opts := store.Options{Identity: c.cluster().Identity(), Self: c.self(), Create: !c.Existing || c.Rejoin}
	if c.Rejoin {
		opts.Marks.Fence = store.FenceUnknown
	}
	return opts
}

func (c *Config) openStore() (store.Store, error) {
	if c.Dir == "" {
		return store.NewMemory(), nil
	}
	disk, err := store.Open(c.Dir, c.storeOptions())
	if errors.Is(err, ErrNoData) {
		return nil, fmt.Errorf("%w; a member that has lost its data must rejoin", err)
	}
	if err != nil {
		return nil, err
	}
	return disk, nil
}
