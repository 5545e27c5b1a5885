package bench

import "runtime/metrics"

// processMemory returns the bytes that the Go runtime holds of the system's: the
// heap with its garbage, the stacks, and its own structures.
func processMemory() uint64 {
	samples := []metrics.Sample{{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"}}
	metrics.Read(samples)
	return samples[0].Value.Uint64() - samples[1].Value.Uint64()
}
