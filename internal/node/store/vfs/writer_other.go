//go:build !linux

package vfs

import "os"

const writeFlags = 0

func newWriter(f *os.File) Writer { return f }

func preferHugePages([]byte) {}
