//go:build !(amd64 || arm64) || go1.27

package vfs

import "os"

func writeAt(f *os.File, p []byte, offset int64) (int, error) { return f.WriteAt(p, offset) }
