//go:build !linux

package vfs

import "os"

func newWriter(f *os.File) Writer { return f }
