package main

import (
	"os"
	"runtime/debug"
)

// Go ends a panic or a fatal error with exit status 2, which here means wrong usage, so that
// a service manager would not restart the node. A crash must end with SIGABRT instead.
func init() {
	if os.Getenv("GOTRACEBACK") != "crash" { // by which Go's users ask for a core dump
		forbidCoreDumps()
	}
	debug.SetTraceback("crash")
}
