package actors

// FirstKept is the lowest height that the store keeps. ReadBlock may still have lower ones in memory.
func (n *Node) FirstKept() uint64 { return n.cfg.Store.First() }
