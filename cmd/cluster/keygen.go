package main

import (
	"cmp"
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/clusterfile"
)

type keygenOptions struct {
	name, address string
	show          bool
}

func newKeygenCommand() *cobra.Command {
	var o keygenOptions
	cmd := &cobra.Command{
		Use:   "keygen NODEDIR",
		Short: "Make one member's folder, and print its entry for the cluster file",
		Long: `Make a member's folder with a new private key, which never leaves it. The entry on stdout
is public. The entries of all members, in one agreed order, are the cluster file: each
member saves it as NODEDIR/cluster.toml, and then runs "cluster node NODEDIR". To join a
running cluster, the entry goes to "cluster approve --add", and the file comes from "cluster invite".

With --show it changes nothing, and prints an existing member's entry again: as in its
cluster file, or else as it was first printed.`,
		Example: `  cluster keygen ./acme --address dbft.acme.example:7400 > acme.toml
  cat acme.toml bolt.toml cord.toml dune.toml > ./acme/cluster.toml
  cluster keygen ./acme --show`,
		Args: oneFolder,
		RunE: func(cmd *cobra.Command, args []string) error {
			if o.show {
				return o.showEntry(cmd, args[0])
			}
			return o.create(cmd, args[0])
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&o.address, "address", "", fmt.Sprintf("the UDP `HOST:PORT` at which the others reach this member (default: this host's name, port %d)", clusterfile.DefaultPort))
	flags.StringVar(&o.name, "name", "", "the member's `NAME` (default: that of NODEDIR)")
	flags.BoolVar(&o.show, "show", false, "print the entry of the member that NODEDIR holds")
	return cmd
}

func (o *keygenOptions) create(cmd *cobra.Command, dir string) error {
	if clusterfile.IsNodeDir(dir) {
		return usageErrorf("%s: the folder already exists and is not empty, and nothing is ever overwritten; choose a new one, or pass --show for this member's entry", dir)
	}
	key := dbft.GenerateKey()
	entry, err := o.entry(dir, clusterfile.Member{Member: dbft.Member{Key: key.Public()}})
	if err != nil {
		return err
	}
	if err := clusterfile.CreateNode(dir, key); err != nil {
		return err
	}
	if err := clusterfile.WriteNew(filepath.Join(dir, clusterfile.EntryName), entry, 0o644); err != nil {
		return err
	}
	if _, err := fmt.Fprint(cmd.OutOrStdout(), entry); err != nil {
		return err
	}
	cmd.PrintErrf("Made %s. Check the entry's address and send it to the other members; then save as %s all entries or, to join a running cluster, what `cluster invite` prints.\n",
		dir, filepath.Join(dir, clusterfile.ClusterName))
	return nil
}

func (o *keygenOptions) showEntry(cmd *cobra.Command, dir string) error {
	member, err := clusterfile.LoadEntry(dir)
	if err != nil {
		return err
	}
	entry, err := o.entry(dir, member)
	if err != nil {
		return err
	}
	if member.Address == "" && o.address == "" {
		cmd.PrintErrf("No readable file in %s has this member's address, so it is a guess: check it, or pass --address.\n", dir)
	}
	_, err = fmt.Fprint(cmd.OutOrStdout(), entry)
	return err
}

// entry lets the flags override what is known of a member, and the defaults fill in the rest.
func (o *keygenOptions) entry(dir string, m clusterfile.Member) (string, error) {
	if m.Address == "" {
		m.Name, m.Address = filepath.Base(dir), clusterfile.OwnAddress()
	}
	m.Name, m.Address = cmp.Or(o.name, m.Name), cmp.Or(o.address, m.Address)
	if err := clusterfile.CheckName(m.Name); err != nil {
		return "", usageErrorf("--name: %w", err)
	}
	if err := clusterfile.CheckAddress(m.Address); err != nil {
		return "", usageErrorf("--address: %w", err)
	}
	return m.Entry() + "\n", nil
}
