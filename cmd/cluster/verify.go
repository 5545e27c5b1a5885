package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/internal/service/daemon"
)

func newVerifyCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "verify NODEDIR...",
		Short: "Check the chains on disk, and that they agree",
		Long: `Read each node's chain from the first block that it keeps, check its checksums and compute its
hashes afresh. Check that its epochs follow each other, and that each batch is a member's.
Read its snapshots, and check that they are of that chain. Then check that each chain is the
start of the longest: a node that is behind, or was removed, still agrees. The nodes may
be running. A folder that holds a whole cluster stands for all its nodes.`,
		Example: `  cluster verify ./demo/node0 ./demo/node1
  cluster verify ./demo`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) == 0 {
				return errors.New("name one or more nodes' folders")
			}
			return noAddresses(args...)
		},
		RunE: func(cmd *cobra.Command, args []string) error { return verify(cmd, clusterfile.NodeDirs(args), asJSON) },
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func verify(cmd *cobra.Command, dirs []string, asJSON bool) error {
	var results []daemon.Verified
	apart, err := daemon.VerifyAll(cmd.Context(), dirs, func(v daemon.Verified) {
		if results = append(results, v); !asJSON {
			fmt.Fprintf(cmd.OutOrStdout(), "%s: %s\n", v.Dir, describeChain(v))
		}
	})
	for _, dir := range apart {
		cmd.PrintErrf("%s cannot be compared with the longest chain: the heights that it has are pruned there.\n", dir)
	}
	switch {
	case err != nil:
		return err
	case asJSON:
		return printJSON(cmd.OutOrStdout(), results)
	case len(results)-len(apart) > 1:
		cmd.PrintErrf("The %d chains agree.\n", len(results)-len(apart))
	}
	return nil
}

func describeChain(v daemon.Verified) string {
	if v.Height == 0 {
		return "whole, height 0, no block yet"
	}
	whole, content := "whole", counted(int(v.Txs), "transaction")
	if v.FirstHeight > 1 {
		whole = fmt.Sprintf("whole from height %d on", v.FirstHeight)
	}
	if v.Epoch > 0 {
		content = fmt.Sprintf("epoch %d, %s", v.Epoch, content)
	}
	if len(v.Snapshots) > 0 {
		content += ", " + counted(len(v.Snapshots), "snapshot")
	}
	return fmt.Sprintf("%s, height %d, %s, hash %v", whole, v.Height, content, v.BlockHash)
}
