package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/node/store"
	"github.com/dbft/dbft/internal/service/clusterfile"
)

const mayBeLost = `What may be lost:
  - Blocks beyond the source's height, which only other members had. Their receipts are void.
  - An application that has applied such blocks is ahead of the chain, and must be rebuilt.
  - Transactions without a receipt. Retry them with their keys.
  - Single agreements that were open. Use no earlier slot number again.`

type restoreOptions struct {
	dbft.RestoreOptions
	asJSON bool
}

func newRestoreCommand() *cobra.Command {
	var o restoreOptions
	cmd := &cobra.Command{
		Use:   "restore NODEDIR --from NODEDIR",
		Short: "Resume the chain from one member's copy",
		Long: `Resume the chain from one member's copy, when more members have lost their data than can
rejoin, or when members are on different chains. With all nodes stopped, run it once for
every member, in any order, the source included, and always from the same source: the one
with the longest chain. A copy of the source's data folder will do. If the members have
changed, they are those at the end of the source's chain.

It checks the whole source, gives NODEDIR that chain and its snapshots, and drops all votes.
It refuses to replace a longer or different chain, and deletes none. Blocks that end before
the source's first are kept aside. If it is cut short, run it again.

` + mayBeLost,
		Example: `  cluster verify ./demo
  cluster restore ./demo/node2 --from ./demo/node0`,
		Args: oneFolder,
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd, args[0]) },
	}
	cmd.Flags().StringVar(&o.From, "from", "", "the source: a member's `NODEDIR`, or its data folder")
	cmd.Flags().BoolVar(&o.SetAside, "set-aside", false, "replace a longer or different chain, and keep it under NODEDIR/data/aside-N")
	cmd.Flags().BoolVar(&o.asJSON, "json", false, "print JSON")
	return cmd
}

func (o restoreOptions) run(cmd *cobra.Command, dir string) error {
	folder, err := clusterfile.LoadNode(dir)
	if err != nil {
		return err
	}
	if o.From, err = dataFolderOf(o.From); err != nil {
		return err
	}
	cfg := folder.Cluster.Config()
	cfg.Key, cfg.Dir = folder.Key, folder.Path(clusterfile.DataName)
	result, err := dbft.Restore(cmd.Context(), cfg, o.RestoreOptions)
	switch {
	case errors.Is(err, dbft.ErrOtherChain):
		return fmt.Errorf("%w; nothing was changed: restore all members from this one instead, or give its blocks up with --set-aside", err)
	case errors.Is(err, store.ErrForeign):
		return fmt.Errorf("%w; if entries for later members were appended to %s, take them out for the restore", err, clusterfile.ClusterName)
	case errors.Is(err, store.ErrLocked):
		return fmt.Errorf("%w; stop all nodes first, and restore one member at a time", err)
	case err != nil:
		return err
	}
	if err := os.RemoveAll(folder.RemovalPath()); err != nil { // the restored chain has this member
		return err
	}
	if result.Aside != "" {
		cmd.PrintErrf("The old data could not be used, and may hold blocks that the source lacks. It is kept in %s.\n", result.Aside)
	}
	cmd.PrintErrf("Restore every member from this same source before any starts.\n%s\n", mayBeLost)
	if o.asJSON {
		return printJSON(cmd.OutOrStdout(), struct {
			Height    uint64    `json:"height"`
			BlockHash dbft.Hash `json:"block_hash"`
			Aside     string    `json:"aside,omitempty"`
		}(result))
	}
	fmt.Fprintf(cmd.OutOrStdout(), "%s: restored to height %d, hash %v\n", dir, result.Height, result.BlockHash)
	return nil
}

// dataFolderOf takes a member's folder, or a data folder itself.
func dataFolderOf(dir string) (string, error) {
	switch data := filepath.Join(dir, clusterfile.DataName); {
	case dir == "":
		return "", usageErrorf("name the source with --from NODEDIR")
	case clusterfile.IsNodeDir(dir) || clusterfile.Exists(data):
		return data, nil
	}
	if _, err := store.OpenReader(dir); errors.Is(err, store.ErrNoData) || errors.Is(err, syscall.ENOTDIR) {
		return "", clusterfile.NotNodeDir(dir)
	}
	return dir, nil
}
