//go:build !linux

package harness

func yieldToOtherTests(int) {}
