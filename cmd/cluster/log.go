package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"io"
	"strconv"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/daemon"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

// blockSource is a folder or a running node.
type blockSource interface {
	Stream(ctx context.Context, from uint64, follow bool, each func(*dbft.Block) error) error
}

// logEntry is a line of log --json. Text repeats Data if that is UTF-8.
type logEntry struct {
	remote.Receipt
	Time  time.Time `json:"time,omitzero"`
	Epoch uint64    `json:"epoch,omitzero"`
	Data  []byte    `json:"data"`
	Text  string    `json:"text,omitempty"`
}

func newLogCommand() *cobra.Command {
	var (
		o              remoteOptions
		from           uint64
		follow, asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "log {NODEDIR | --node URL}",
		Short: "Print a node's committed transactions",
		Long: `Print the committed transactions, one a line, from a node's folder (also while it runs) or
over HTTP. A transaction with a line break is printed in quotes, with escapes; on a
terminal, so is any that is not plain text. --json has the exact bytes, in base64.`,
		Example: `  cluster log ./demo/node0
  cluster log --node 127.0.0.1:7400 --from 100 --follow --json`,
		Args: o.folderOrNodes,
		RunE: func(cmd *cobra.Command, args []string) error {
			source, err := openBlockSource(&o, args)
			if err != nil {
				return err
			}
			err = source.Stream(cmd.Context(), from, follow, blockPrinter(cmd.OutOrStdout(), asJSON))
			if follow && cmd.Context().Err() != nil {
				return nil // Ctrl-C is the way to end it
			}
			return daemon.WithRemedy(err)
		},
	}
	o.addFlags(cmd, "read from the node at `URL`")
	cmd.Flags().Uint64Var(&from, "from", 0, "start at height `H` (default: the first that the node keeps)")
	cmd.Flags().BoolVarP(&follow, "follow", "f", false, "keep printing new transactions")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object for each transaction")
	return cmd
}

func openBlockSource(o *remoteOptions, args []string) (blockSource, error) {
	if len(args) > 0 {
		return daemon.OpenChain(args[0])
	} else if len(o.URLs) > 1 {
		return nil, usageErrorf("give one --node: this prints one node's log")
	}
	_, nodes, err := o.connect()
	if err != nil {
		return nil, err
	}
	return nodes[0], nil
}

func blockPrinter(w io.Writer, asJSON bool) func(*dbft.Block) error {
	out, terminal := bufio.NewWriterSize(w, 64<<10), isTerminal(w)
	encoder := json.NewEncoder(out)
	return func(b *dbft.Block) error {
		// Flush reports the first failure of any write.
		for i, tx := range b.Txs {
			if !asJSON {
				_, _ = out.Write(asLine(tx, terminal))
				_ = out.WriteByte('\n')
				continue
			}
			entry := logEntry{Receipt: remote.Receipt{Height: b.Height, Index: i, BlockHash: b.Hash}, Time: b.Time, Epoch: b.Epoch, Data: tx}
			if utf8.Valid(tx) {
				entry.Text = string(tx)
			}
			_ = encoder.Encode(entry)
		}
		return out.Flush()
	}
}

// asLine keeps a client from forging lines of the output, or from steering a terminal.
func asLine(tx []byte, terminal bool) []byte {
	isControl := func(r rune) bool { return r != '\t' && !unicode.IsGraphic(r) }
	if bytes.ContainsAny(tx, "\r\n") || terminal && (!utf8.Valid(tx) || bytes.ContainsFunc(tx, isControl)) {
		return strconv.AppendQuoteToGraphic(nil, string(tx))
	}
	return tx
}
