package remote

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"encoding/json"
	"io"
	"slices"
)

// HeightHeader gives the node's height at the start of a stream. Behind a proxy that speaks
// HTTP/1.0 to the node, nothing else tells a stream that is cut short from a whole one.
const HeightHeader = "Dbft-Height"

// FromHeader gives the height at which a stream starts, unless the node prunes it that very moment.
const FromHeader = "Dbft-From"

// WriteLine writes what a json.Encoder would, but through a small buffer.
func (b Block) WriteLine(w io.Writer) error {
	const piece = 3 << 10 // a multiple of 3, which base64 does not pad
	txs := b.Txs
	b.Txs = [][]byte{}
	head, err := json.Marshal(b)
	if err != nil {
		return err
	}
	// The writer keeps its first error, so only the loop that may be long looks at it.
	out := bufio.NewWriterSize(w, min(len(head)+2*b.Bytes+8*len(txs), 64<<10))
	_, _ = out.Write(bytes.TrimSuffix(head, []byte("]}")))
	var encoded []byte
	for i, tx := range txs {
		if i > 0 {
			_ = out.WriteByte(',')
		}
		_ = out.WriteByte('"')
		for part := range slices.Chunk(tx, piece) {
			encoded = base64.StdEncoding.AppendEncode(encoded[:0], part)
			if _, err := out.Write(encoded); err != nil {
				return err
			}
		}
		_ = out.WriteByte('"')
	}
	_, _ = out.WriteString("]}\n")
	return out.Flush()
}
