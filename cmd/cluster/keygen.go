package main

import (
	"cmp"
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/clusterfile"
)

func newKeygenCommand() *cobra.Command {
	var member clusterfile.Member
	cmd := &cobra.Command{
		Use:   "keygen NODEDIR",
		Short: "Make one member's folder, and print its entry for the cluster file",
		Long: `Make a member's folder with a new private key, which never leaves it. The entry on stdout
is public. The entries of all members, in one agreed order, are the cluster file: each
member saves it as NODEDIR/cluster.toml, and then runs "cluster node NODEDIR".`,
		Example: `  cluster keygen ./acme --address dbft.acme.example:7400 > acme.toml
  cat acme.toml bolt.toml cord.toml dune.toml > ./acme/cluster.toml`,
		Args: oneFolder,
		RunE: func(cmd *cobra.Command, args []string) error {
			dir, key := args[0], dbft.GenerateKey()
			member.Name, member.Key = cmp.Or(member.Name, filepath.Base(dir)), key.Public()
			member.Address = cmp.Or(member.Address, clusterfile.OwnAddress())
			if err := clusterfile.CheckName(member.Name); err != nil {
				return usageErrorf("--name: %w", err)
			}
			if err := clusterfile.CheckAddress(member.Address); err != nil {
				return usageErrorf("--address: %w", err)
			}
			if err := clusterfile.CreateNode(dir, key); err != nil {
				return err
			}
			if _, err := fmt.Fprintln(cmd.OutOrStdout(), member.Entry()); err != nil {
				return err
			}
			cmd.PrintErrf("Made %s. Check the entry's address and send it to the other members; then save all entries as %s.\n",
				dir, filepath.Join(dir, clusterfile.ClusterName))
			return nil
		},
	}
	cmd.Flags().StringVar(&member.Address, "address", "", fmt.Sprintf("the UDP `HOST:PORT` at which the others reach this member (default: this host's name, port %d)", clusterfile.DefaultPort))
	cmd.Flags().StringVar(&member.Name, "name", "", "the member's `NAME` (default: that of NODEDIR)")
	return cmd
}
