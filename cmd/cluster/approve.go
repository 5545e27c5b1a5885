package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/internal/service/control"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

type approveOptions struct {
	operatorOptions
	add, remove     []string
	withdraw, force bool
}

func newApproveCommand() *cobra.Command {
	var o approveOptions
	cmd := &cobra.Command{
		Use:   "approve NODEDIR [--add ENTRY.toml] [--remove MEMBER]",
		Short: "Approve a change of members: add one, remove one, or both",
		Long: `Have the running node of NODEDIR approve a change, and return once that is committed. The
change takes effect when n-t members have approved the very same. Adding and removing at once
replaces a member, or rotates its key. A change that is decided or made already succeeds.

It first shows what n and t become, and refuses a change that would leave too few live members.
The newcomer counts as live. A member has one approval at a time, so this takes the place of its last.

It needs the folder, with its key, on the node's machine. No token or URL will do.`,
		Example: `  cluster approve ./acme --add echo.toml
  cluster approve ./acme --add echo.toml --remove dune
  cluster approve ./acme --withdraw`,
		Args: func(cmd *cobra.Command, args []string) error {
			switch changes := len(o.add)+len(o.remove) > 0; {
			case len(o.add) > 1 || len(o.remove) > 1:
				return errors.New("a change adds one member at most, and removes one at most; approve one change after the other")
			case len(o.add) == 1 && o.add[0] == "" || len(o.remove) == 1 && strings.TrimSpace(o.remove[0]) == "":
				return errors.New("--add and --remove must not be empty")
			case changes == o.withdraw:
				return errors.New("name a change with --add, --remove or both, or else pass --withdraw")
			}
			return oneFolder(cmd, args)
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if o.withdraw {
				return o.operate(cmd, args[0], withdraw)
			}
			return o.operate(cmd, args[0], o.approve)
		},
	}
	flags := cmd.Flags()
	flags.StringArrayVar(&o.add, "add", nil, "add the member whose entry, as keygen prints it, is in `ENTRY.toml`")
	flags.StringArrayVar(&o.remove, "remove", nil, "remove the `MEMBER` with this address, name, number or key")
	flags.BoolVar(&o.withdraw, "withdraw", false, "take back this member's approval, unless the change is decided")
	flags.BoolVar(&o.force, "force", false, "approve although too few members would be live, which stops the cluster until more are")
	o.addFlags(cmd)
	return cmd
}

func (o *approveOptions) approve(ctx context.Context, cmd *cobra.Command, operator *control.Operator) error {
	var request control.Request
	if len(o.remove) > 0 {
		request.Remove = o.remove[0]
	}
	if len(o.add) > 0 {
		m, err := clusterfile.ReadEntry(o.add[0])
		if err != nil {
			return err
		}
		request.Add = remote.Entry{Name: m.Name, Address: m.Address, Key: m.Key}
	}
	plan, err := operator.Plan(ctx, request, o.force)
	if err != nil {
		return err
	}
	out := cmd.OutOrStdout()
	if plan.IsDone {
		fmt.Fprintf(out, "The members have decided already to %s.\n", describeChange(plan.Change, plan.Leaver))
		return nil
	}
	printPlan(out, &plan)
	if !plan.IsViable() && !o.force {
		return fmt.Errorf("too few live members: the change would stop the cluster, which would have %d and need %d; "+
			"bring the others back, replace a dead one first, or pass --force", plan.Live(), plan.After.Quorum())
	}
	after, err := operator.Approve(ctx, request, plan)
	if err != nil {
		return err
	}
	for _, p := range after.Pending {
		if p.Change == plan.Change && !p.Decided && !after.Removed {
			fmt.Fprintf(out, "Approved. The change has %d of the %d approvals that it needs.\n", len(p.Approvers), plan.Before.Quorum())
			return nil
		}
	}
	fmt.Fprintf(out, "Approved. The change is decided, and epoch %d begins with it.\n", plan.Epoch+1)
	return nil
}

func printPlan(w io.Writer, p *control.Plan) {
	fmt.Fprintf(w, "In epoch %d: %s.\n", p.Epoch, describeChange(p.Change, p.Leaver))
	fmt.Fprintf(w, "Now n = %d and t = %d. After it n = %d and t = %d: commits need %s, and %d would be live.\n",
		p.Before.N, p.Before.T(), p.After.N, p.After.T(), counted(p.After.Quorum(), "member"), p.Live())
	for _, m := range p.Stayers {
		if !m.Live {
			fmt.Fprintf(w, "Not live: %s is %s.\n", describeMember(m), liveness(m))
		}
	}
	if p.NeedsNewcomer() {
		fmt.Fprintln(w, "That counts the newcomer: commits will pause until it has started and caught up.")
	}
	if p.Replaces != (remote.Change{}) {
		fmt.Fprintf(w, "This replaces this member's earlier approval, to %s.\n", describeChangeIn(p.Known, p.Replaces))
	}
}

func withdraw(ctx context.Context, cmd *cobra.Command, operator *control.Operator) error {
	change, known, err := operator.Withdraw(ctx)
	if err != nil {
		return err
	} else if change == (remote.Change{}) {
		fmt.Fprintf(cmd.OutOrStdout(), "This member has no approval in epoch %d.\n", known.Epoch)
	} else {
		fmt.Fprintf(cmd.OutOrStdout(), "Withdrawn: the approval to %s.\n", describeChangeIn(&known, change))
	}
	return nil
}

// operatorOptions are the flags of the commands that act at a folder's node.
type operatorOptions struct{ timeout time.Duration }

func (o *operatorOptions) addFlags(cmd *cobra.Command) {
	cmd.Flags().DurationVar(&o.timeout, "timeout", time.Minute, "give up after this long")
}

func (o *operatorOptions) operate(cmd *cobra.Command, dir string, act func(context.Context, *cobra.Command, *control.Operator) error) error {
	if err := requirePositive(cmd, map[string]bool{"timeout": o.timeout > 0}); err != nil {
		return err
	}
	folder, err := clusterfile.LoadRunningNode(dir)
	if err != nil {
		return err
	}
	operator := control.NewOperator(folder)
	operator.Progress = func(awaited string) { cmd.PrintErrf("Waiting for %s.\n", awaited) }
	ctx, cancel := context.WithTimeout(cmd.Context(), o.timeout)
	defer cancel()
	operator.AwaitStart(ctx)
	switch err := act(ctx, cmd, operator); {
	case errors.Is(err, context.DeadlineExceeded):
		return fmt.Errorf("gave up after %v (--timeout): %w", o.timeout, err)
	case errors.Is(err, dbft.ErrBadChange):
		return usageError{err}
	default:
		return err
	}
}
