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
		Long: `Read each node's whole chain, check its checksums and compute its hashes afresh. Then check
that each chain is the start of the longest: a node that is behind still agrees. The nodes
may be running. A folder that holds a whole cluster stands for all its nodes.`,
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
	err := daemon.VerifyAll(cmd.Context(), dirs, func(v daemon.Verified) {
		if results = append(results, v); !asJSON {
			fmt.Fprintf(cmd.OutOrStdout(), "%s: %s\n", v.Dir, describeChain(v))
		}
	})
	switch {
	case err != nil:
		return err
	case asJSON:
		return printJSON(cmd.OutOrStdout(), results)
	case len(results) > 1:
		cmd.PrintErrf("The %d chains agree.\n", len(results))
	}
	return nil
}

func describeChain(v daemon.Verified) string {
	if v.Height == 0 {
		return "whole, height 0, no block yet"
	}
	return fmt.Sprintf("whole, height %d, %s, hash %v", v.Height, counted(int(v.Txs), "transaction"), v.BlockHash)
}
