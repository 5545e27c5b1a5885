package main

import (
	"errors"
	"os"
	"runtime"
	"runtime/pprof"
)

// orderProfiles holds the files of the profiles that were asked for.
type orderProfiles struct {
	cpu, heap *os.File
	err       error
}

// createOrderProfiles makes the files first, so that a wrong path costs no run.
func createOrderProfiles(cpuPath, heapPath string) (p *orderProfiles, err error) {
	p = &orderProfiles{}
	if cpuPath != "" {
		if p.cpu, err = os.Create(cpuPath); err != nil {
			return nil, usageErrorf("--cpuprofile: %w", err)
		}
	}
	if heapPath != "" {
		if p.heap, err = os.Create(heapPath); err != nil {
			return nil, errors.Join(usageErrorf("--memprofile: %w", err), p.close())
		}
	}
	return p, nil
}

func (p *orderProfiles) start() (stop func()) {
	if p.cpu != nil {
		p.err = pprof.StartCPUProfile(p.cpu)
	}
	return func() {
		if p.cpu != nil {
			pprof.StopCPUProfile()
		}
		if p.heap != nil {
			runtime.GC() // the profile is as of the last collection
			p.err = errors.Join(p.err, pprof.WriteHeapProfile(p.heap))
		}
	}
}

func (p *orderProfiles) close() error {
	for _, file := range []*os.File{p.cpu, p.heap} {
		if file != nil {
			p.err = errors.Join(p.err, file.Close())
		}
	}
	return p.err
}
