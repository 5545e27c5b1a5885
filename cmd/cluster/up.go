package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/internal/service/daemon"
	"github.com/dbft/dbft/internal/service/process"
)

type upOptions struct {
	init        initOptions
	logging     process.Logging
	program     string
	pprof, json bool
}

// runningNode is a line of what up prints.
type runningNode struct {
	Node int    `json:"node"`
	URL  string `json:"url"`
	PID  int    `json:"pid"`
	Dir  string `json:"dir"`
}

func newUpCommand() *cobra.Command {
	var o upOptions
	cmd := &cobra.Command{
		Use:   "up DIR",
		Short: "Run a durable cluster on this machine, one process for each node",
		Long: `Run every node of DIR as a child process, after init if DIR is new, and print their
addresses once all are ready. Ctrl-C stops them; the next run continues the chain.

If a node dies, the others go on. Bring it back with "cluster node DIR/nodeI".

It leaves out the members that have been removed, and runs the later ones whose folders are
in DIR. Start one that joins meanwhile with "cluster node".

--retain holds for this run, and goes into each node.toml if DIR is new.`,
		Example: `  cluster up ./demo
  curl -d hello 127.0.0.1:7400/v1/tx`,
		Args: oneFolder,
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd, args[0]) },
	}
	o.init.addFlags(cmd)
	var logging flag.FlagSet
	o.logging.AddFlags(&logging, "warn")
	addFlagsWithLogging(cmd, &logging)
	cmd.Flags().StringVar(&o.program, "program", "", "run the nodes with this `FILE`, a program of your own that calls service.Main")
	cmd.Flags().BoolVar(&o.pprof, "pprof", false, "serve Go's profiles under /debug/pprof/")
	cmd.Flags().BoolVar(&o.json, "json", false, "print the addresses as JSON")
	return cmd
}

func (o *upOptions) run(cmd *cobra.Command, dir string) error {
	command, err := o.nodeCommand()
	if err != nil {
		return err
	}
	folders, err := o.openOrCreate(cmd, dir)
	if err != nil {
		return err
	}
	supervisor, err := daemon.Supervise(cmd.Context(), folders, cmd.ErrOrStderr(), func(nodeDir string) *exec.Cmd {
		return exec.Command(command[0], slices.Concat(command[1:], []string{"--", nodeDir})...)
	})
	if err != nil {
		return err
	}
	var nodes []runningNode
	for i, folder := range folders {
		if !folder.IsRemoved() {
			nodes = append(nodes, runningNode{folder.Self, folder.URL(), supervisor.PID(i), folder.Dir})
		}
	}
	if len(nodes) == 0 {
		return errors.Join(folders[0].Removal(), supervisor.Stop())
	}
	if err := o.print(cmd.OutOrStdout(), nodes); err != nil {
		_ = supervisor.Stop()
		return err
	}
	supervisor.Printf("Ready. Each URL has a dashboard. Ctrl-C stops all nodes. Try:\n  curl -d hello %s/v1/tx\n", nodes[0].URL)
	return supervisor.Wait(cmd.Context())
}

// nodeCommand checks the flags that the nodes get, and returns their command line without the folder.
func (o *upOptions) nodeCommand() ([]string, error) {
	if _, err := o.logging.Logger(io.Discard); err != nil {
		return nil, usageError{err}
	} else if err := o.init.checkRetain(); err != nil {
		return nil, err
	}
	flags := []string{"--child", "--log-format", o.logging.Format, "--log-level", o.logging.Level}
	if o.pprof {
		flags = append(flags, "--pprof")
	}
	if o.init.retain != "" {
		flags = append(flags, "--retain", o.init.retain)
	}
	if o.program == "" {
		self, err := os.Executable()
		return append([]string{self, "node"}, flags...), err
	}
	program, err := exec.LookPath(o.program)
	if err != nil {
		return nil, usageErrorf("--program: %w", err)
	}
	return append([]string{program}, flags...), nil
}

func (o *upOptions) openOrCreate(cmd *cobra.Command, dir string) ([]*clusterfile.Node, error) {
	if clusterfile.IsNodeDir(dir) {
		return nil, usageErrorf("%s is one node's folder; run it with `cluster node %[1]s`", dir)
	}
	if !clusterfile.Exists(filepath.Join(dir, clusterfile.ClusterName)) {
		if err := o.init.create(cmd, dir); err != nil {
			return nil, err
		}
	}
	cluster, folders, err := clusterfile.LoadAll(dir)
	if err != nil {
		return nil, err
	}
	for _, given := range []struct {
		name string
		fits bool
	}{
		{"nodes", o.init.n == len(cluster.Members)},
		{"name", o.init.name == cluster.Name},
		{"base-port", cluster.Members[0].Address == fmt.Sprint("127.0.0.1:", o.init.basePort)},
	} {
		if cmd.Flags().Changed(given.name) && !given.fits {
			return nil, usageErrorf("%s holds a cluster that was made with another --%s; drop the flag, or choose a new folder", dir, given.name)
		}
	}
	for _, folder := range folders {
		if folder.Cluster.Difference(cluster) != "" || folder.Cluster.Invitation == nil && (folder.Cluster.String() != cluster.String() || !slices.Equal(folder.Cluster.Moved, cluster.Moved)) {
			cmd.PrintErrf("Warning: %s differs from %s. A node reads only its own copy.\n",
				folder.Path(clusterfile.ClusterName), filepath.Join(dir, clusterfile.ClusterName))
		}
	}
	return folders, nil
}

func (o *upOptions) print(w io.Writer, nodes []runningNode) error {
	if o.json {
		return printJSON(w, nodes)
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for _, n := range nodes {
		fmt.Fprintf(table, "node %d\t%s\tpid %d\t%s\n", n.Node, n.URL, n.PID, n.Dir)
	}
	return table.Flush()
}
