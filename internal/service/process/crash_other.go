//go:build !unix

package process

func forbidCoreDumps() {}
