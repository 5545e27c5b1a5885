package simdisk

import "slices"

// Rot lets change alter a file in place, durably, under any handle that is open. It does
// nothing if there is no such file.
func (d *Disk) Rot(path string, change func(content []byte)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	f := d.names[path]
	if f == nil {
		return
	}
	before := slices.Clone(f.data)
	change(f.data)
	for i := range min(len(f.data), len(f.durable)) {
		if f.data[i] != before[i] {
			f.durable[i] = f.data[i]
		}
	}
}

// Spoil makes the sectors that hold some bytes of a file unreadable, until they are written again.
func (d *Disk) Spoil(path string, offset, size int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if f := d.names[path]; f != nil {
		for sector := offset / sectorSize; sector*sectorSize < min(offset+size, len(f.data)); sector++ {
			f.spoilt = append(f.spoilt, sector*sectorSize)
		}
	}
}

func (f *inode) isReadable(s span) bool {
	return !slices.ContainsFunc(f.spoilt, func(start int) bool { return max(start, s.start) < min(start+sectorSize, s.end) })
}

func (f *inode) remap(written span) {
	f.spoilt = slices.DeleteFunc(f.spoilt, func(start int) bool { return written.start <= start && start+sectorSize <= written.end })
}
