package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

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
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error { return verify(cmd, nodeDirs(args), asJSON) },
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

// nodeDirs replaces each folder of a whole cluster by those of its nodes.
func nodeDirs(args []string) (dirs []string) {
	for _, dir := range args {
		nodes := 0
		for ; clusterfile.Exists(clusterfile.NodeDir(dir, nodes)); nodes++ {
			dirs = append(dirs, clusterfile.NodeDir(dir, nodes))
		}
		if nodes == 0 {
			dirs = append(dirs, dir)
		}
	}
	return dirs
}

func verify(cmd *cobra.Command, dirs []string, asJSON bool) error {
	var (
		chains   []*daemon.Chain
		results  []daemon.Verified
		failures []error
	)
	for _, dir := range dirs {
		var result daemon.Verified
		chain, err := daemon.OpenChain(dir)
		if err == nil {
			result, err = chain.Verify(cmd.Context())
		}
		if err != nil {
			failures = append(failures, mistakeAsUsage(err))
			continue
		}
		chains, results = append(chains, chain), append(results, result)
		if !asJSON {
			fmt.Fprintf(cmd.OutOrStdout(), "%s: %s\n", dir, describeChain(result))
		}
	}
	slices.SortStableFunc(chains, func(a, b *daemon.Chain) int { return cmp.Compare(b.Height(), a.Height()) })
	for i, chain := range chains {
		if i > 0 {
			failures = append(failures, chains[0].Agrees(chain))
		}
	}
	if err := errors.Join(failures...); err != nil {
		return err
	}
	if asJSON {
		return printJSON(cmd.OutOrStdout(), results)
	}
	if len(chains) > 1 {
		cmd.PrintErrf("The %d chains agree.\n", len(chains))
	}
	return nil
}

func describeChain(v daemon.Verified) string {
	if v.Height == 0 {
		return "whole, height 0, no block yet"
	}
	return fmt.Sprintf("whole, height %d, %s, hash %v", v.Height, counted(int(v.Txs), "transaction"), v.BlockHash)
}
