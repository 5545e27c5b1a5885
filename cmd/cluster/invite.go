package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/dbft/dbft/internal/service/control"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

func newInviteCommand() *cobra.Command {
	var o operatorOptions
	cmd := &cobra.Command{
		Use:   "invite NODEDIR",
		Short: "Print the cluster file for a newcomer, or for a member that has been away",
		Long: `Print the cluster file of the current members, as the running node of NODEDIR knows them.
It first waits until that node is up to date, and a change that is decided has taken effect.

A newcomer saves the file as cluster.toml in the folder that keygen has made, and runs
"cluster node". It also serves a member that has slept through changes, or lost its disk.
The file has no secrets, but its node trusts it: take it from a member that you trust.`,
		Example: `  cluster invite ./acme > ./echo/cluster.toml
  cluster node ./echo`,
		Args: oneFolder,
		RunE: func(cmd *cobra.Command, args []string) error { return o.operate(cmd, args[0], invite) },
	}
	o.addFlags(cmd)
	return cmd
}

func invite(ctx context.Context, cmd *cobra.Command, operator *control.Operator) error {
	file, m, err := operator.Invite(ctx)
	if err != nil {
		return err
	}
	if _, err := fmt.Fprint(cmd.OutOrStdout(), file); err != nil {
		return err
	}
	cmd.PrintErrf("This is the cluster file of epoch %d, with %s.\n", m.Epoch, counted(m.N, "member"))
	if m.Removed {
		cmd.PrintErrln("Warning: this member has been replaced, and knows of no later change. The file is for its successor alone.")
	}
	for _, p := range m.Pending {
		if p.Add != (remote.Entry{}) {
			cmd.PrintErrf("Warning: %s is not in it, for its addition has only %d of %d approvals.\n", describeEntry(p.Add), len(p.Approvers), m.N-m.T)
		}
	}
	return nil
}
