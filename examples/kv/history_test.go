package main

import (
	"context"
	"maps"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/anishathalye/porcupine"
)

// call is a write of value, or a read that returned it.
type call struct {
	write      bool
	key, value string
}

// registers is the specification: each key holds what was last written to it.
var registers = porcupine.Model{
	Init: func() any { return "" },
	Step: func(held, input, _ any) (bool, any) {
		c := input.(call)
		return c.write || c.value == held, c.value
	},
	Partition: func(all []porcupine.Operation) [][]porcupine.Operation {
		byKey := make(map[string][]porcupine.Operation)
		for _, op := range all {
			key := op.Input.(call).key
			byKey[key] = append(byKey[key], op)
		}
		return slices.Collect(maps.Values(byKey))
	},
}

// history records calls. Its clock is a counter, so no two events tie.
type history struct {
	clock atomic.Int64

	mu  sync.Mutex
	ops []porcupine.Operation
}

func (h *history) put(ctx context.Context, r replica, key, value string) error {
	begin := h.clock.Add(1)
	err := r.put(ctx, key, value)
	end := h.clock.Add(1)
	if err != nil {
		end = math.MaxInt64 // it may yet take effect, at any time
	}
	h.add(call{true, key, value}, begin, end)
	return err
}

func (h *history) get(key string, read func() (string, error)) error {
	begin := h.clock.Add(1)
	value, err := read()
	if err == nil {
		h.add(call{false, key, value}, begin, h.clock.Add(1))
	}
	return err
}

func (h *history) add(c call, begin, end int64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.ops = append(h.ops, porcupine.Operation{Input: c, Call: begin, Return: end})
}

func (h *history) check() porcupine.CheckResult {
	h.mu.Lock()
	defer h.mu.Unlock()
	return porcupine.CheckOperationsTimeout(registers, h.ops, time.Minute)
}
