package httpapi

import "time"

// limits bounds what clients can make a node hold, and for how long.
type limits struct {
	// connections is the number that are served. As many as spareConnections more get
	// a 503, and the rest wait in the kernel's queue.
	connections, spareConnections int
	headerBytes                   int
	// bodyBytes bounds the bodies that are being read or wait for room in the pool.
	bodyBytes           int64
	blockReads, streams int64
	scrapes             int

	// header and request bound the reading of one, and idle the pause between two.
	header, request, idle time.Duration
	// write is how long a client may leave an answer unread.
	write time.Duration
	// quorum and room bound the waits before a refusal.
	quorum, room time.Duration
	// commit is how long a request waits for its receipts.
	commit time.Duration
	// heartbeat is the longest silence on a stream.
	heartbeat time.Duration
	// shutdown is how long open requests may take once the server stops.
	shutdown time.Duration
}

var defaultLimits = limits{
	connections: 2048, spareConnections: 64, headerBytes: 16 << 10,
	bodyBytes: 64 << 20, blockReads: 16, streams: 32, scrapes: 8,

	header: 10 * time.Second, request: 30 * time.Second, idle: time.Minute, write: 30 * time.Second,
	quorum: 5 * time.Second, room: 2 * time.Second, commit: 30 * time.Second,
	heartbeat: 2 * time.Second, shutdown: 2 * time.Second,
}

// maxBulkBody leaves room for the largest transaction in base64.
func maxBulkBody(maxTxSize int) int { return max(4<<20, 2*maxTxSize) }

// Limits of a block's preview.
const maxPreviewTxs, previewTxSize = 100, 200
