//go:build unix

package process

import "syscall"

// forbidCoreDumps keeps the private key out of crash reports, and the restart from waiting for one.
func forbidCoreDumps() {
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_CORE, &limit) == nil {
		// One byte is too little for a file. And Linux, which ignores 0 where a program collects the dumps, heeds 1.
		limit.Cur = min(1, limit.Max)
		_ = syscall.Setrlimit(syscall.RLIMIT_CORE, &limit) // within the hard limit, so it cannot fail
	}
}
