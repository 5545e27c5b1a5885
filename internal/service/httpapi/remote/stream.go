package remote

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/dbft/dbft"
)

// maxSilence is many times the pause between a node's heartbeats.
const maxSilence = 15 * time.Second

var errSilent = fmt.Errorf("sent nothing for %v", maxSilence)

// Stream calls each with the blocks from a height on, in order, and returns its first
// error. Unless it is to follow, it ends with the last block that the node has now.
func (n *Node) Stream(ctx context.Context, from uint64, follow bool, each func(*dbft.Block) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := time.AfterFunc(maxSilence, func() { cancel(errSilent) })
	defer silence.Stop()

	height := max(from, 1)
	answer, err := n.open(ctx, fmt.Sprintf("/v1/blocks?from=%d&follow=%t", height, follow), nil)
	if err != nil {
		return err
	}
	defer answer.Close()
	lines := bufio.NewScanner(watchedReader{answer, silence})
	lines.Buffer(nil, n.MaxBlockSize)
	for lines.Scan() {
		if len(lines.Bytes()) == 0 {
			continue
		}
		var line struct {
			Block
			Error
		}
		if err := json.Unmarshal(lines.Bytes(), &line); err != nil {
			return n.named(cmp.Or(lines.Err(), err))
		} else if line.Error.Error != "" {
			return n.named(errors.New(Printable(line.Error.Error)))
		}
		block, err := n.checked(&line.Block, height)
		if err == nil {
			err = each(block)
		}
		if err != nil {
			return err
		}
		height++
	}
	if lines.Err() == nil && follow {
		return n.named(io.ErrUnexpectedEOF)
	}
	return n.named(lines.Err())
}

// watchedReader runs a timer during each Read, and not while the caller is busy.
type watchedReader struct {
	io.Reader
	silence *time.Timer
}

func (r watchedReader) Read(p []byte) (int, error) {
	r.silence.Reset(maxSilence)
	defer r.silence.Stop()
	return r.Reader.Read(p)
}
