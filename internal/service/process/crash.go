package process

import (
	"os"
	"runtime/debug"
)

// AbortOnCrash makes a panic or a fatal error end with SIGABRT. Go's exit status of 2 means wrong
// usage here, so a service manager would not restart the node.
func AbortOnCrash() {
	if os.Getenv("GOTRACEBACK") != "crash" { // by which Go's users ask for a core dump
		forbidCoreDumps()
	}
	debug.SetTraceback("crash")
}
