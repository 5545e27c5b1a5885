package actors

import "github.com/dbft/dbft/internal/node/machine"

// SetProbe lets the tests, which import the harness and so stand outside, see each step.
func (c *Config) SetProbe(probe func(machine.Address)) { c.probe = probe }
