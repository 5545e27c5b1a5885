package main

import (
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/clusterfile"
)

const maxPort = 65535

// initOptions are the flags of init, and of up for a new folder.
type initOptions struct {
	n, basePort  int
	name, retain string
}

func (o *initOptions) addFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.IntVarP(&o.n, "nodes", "n", 4, "number of nodes")
	flags.IntVar(&o.basePort, "base-port", clusterfile.DefaultPort, "node I takes UDP and TCP port `P`+I; the default moves up by 100 while in use")
	flags.StringVar(&o.name, "name", "local", "the cluster's `NAME`")
	flags.StringVar(&o.retain, "retain", "", "have the nodes prune old blocks, and keep this `SIZE` of the latest, such as 128MiB or 2GiB; or all")
}

func (o *initOptions) checkRetain() error {
	if _, err := clusterfile.ParseRetain(o.retain); err != nil {
		return usageErrorf("--retain: %w", err)
	}
	return nil
}

func newInitCommand() *cobra.Command {
	var o initOptions
	cmd := &cobra.Command{
		Use:   "init DIR",
		Short: "Make the folders of a cluster on this machine",
		Long: `Write DIR/cluster.toml and one self-contained folder for each node: DIR/node0, DIR/node1
and so on. All listen on 127.0.0.1. DIR must be new or empty.

This makes all keys in one place. For members that keep their own, see keygen.`,
		Example: `  cluster init ./demo -n 7 --base-port 9000`,
		Args:    oneFolder,
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := o.create(cmd, args[0]); err != nil {
				return err
			}
			cmd.PrintErrf("Run all with `cluster up %s`, or one with `cluster node %s`.\n", args[0], clusterfile.NodeDir(args[0], 0))
			return nil
		},
	}
	o.addFlags(cmd)
	return cmd
}

func (o *initOptions) create(cmd *cobra.Command, dir string) error {
	if o.n < 1 || o.n > dbft.MaxMembers {
		return usageErrorf("-n %d: a cluster has 1 to %d nodes", o.n, dbft.MaxMembers)
	}
	if o.basePort < 1 || o.basePort > maxPort+1-o.n {
		return usageErrorf("--base-port %d: for %s it must be 1 to %d", o.basePort, counted(o.n, "node"), maxPort+1-o.n)
	}
	if err := clusterfile.CheckName(o.name); err != nil {
		return usageErrorf("--name: %w", err)
	}
	if err := o.checkRetain(); err != nil {
		return err
	}
	if !cmd.Flags().Changed("base-port") {
		o.basePort = clusterfile.FreeBasePort(o.n)
	}
	if _, err := clusterfile.CreateCluster(dir, o.name, o.n, o.basePort, o.retain); err != nil {
		return err
	}
	cmd.PrintErrf("Wrote %s and the folders of %s, on ports %d to %d.\n",
		filepath.Join(dir, clusterfile.ClusterName), counted(o.n, "node"), o.basePort, o.basePort+o.n-1)
	return nil
}
