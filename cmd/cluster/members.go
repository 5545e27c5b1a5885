package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/daemon"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

func newMembersCommand() *cobra.Command {
	var (
		o      remoteOptions
		asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "members {NODEDIR | --node URL}",
		Short: "Show the members, and pending changes with their approvals",
		Long: `Show a running node's epoch, its current and former members, and the changes that members
have approved. The folder of a removed member shows what its node knew last.`,
		Example: `  cluster members ./demo/node0
  cluster members --node 127.0.0.1:7400 --json`,
		Args: o.folderOrNodes,
		RunE: func(cmd *cobra.Command, args []string) error {
			m, err := askForMembers(cmd.Context(), &o, args)
			if err != nil {
				return err
			} else if asJSON {
				return printJSON(cmd.OutOrStdout(), m)
			}
			return printMembers(cmd.OutOrStdout(), &m)
		},
	}
	o.addFlags(cmd, "ask the node at `URL`")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func askForMembers(ctx context.Context, o *remoteOptions, args []string) (remote.Membership, error) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	if len(args) > 0 {
		return daemon.MembersOf(ctx, args[0])
	} else if len(o.URLs) > 1 {
		return remote.Membership{}, usageErrorf("give one --node: this shows what one node knows")
	}
	_, nodes, err := o.connect()
	if err != nil {
		return remote.Membership{}, err
	}
	m, err := nodes[0].Membership(ctx)
	return m, daemon.WithRemedy(err)
}

func printMembers(w io.Writer, m *remote.Membership) error {
	fmt.Fprintf(w, "epoch %d, from height %d on: n = %d, t = %d, and a change needs %s\n\n", m.Epoch, m.EpochHeight+1, m.N, m.T, counted(m.N-m.T, "approval"))
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "MEMBER\tNAME\tADDRESS\tSTATE\tKEY")
	for _, member := range m.Members {
		state := liveness(member)
		if m.Removed {
			state = "-"
		}
		fmt.Fprintf(table, "%d\t%s\t%s\t%s\t%v\n", member.Number, cmp.Or(remote.Printable(member.Name), "-"), remote.Printable(member.Address), state, member.Key)
	}
	var notes, former []string
	for _, member := range m.Former {
		former = append(former, fmt.Sprint(member.Number))
	}
	if len(former) > 0 {
		notes = append(notes, "former members: "+strings.Join(former, ", "))
	}
	for _, p := range m.Pending {
		state := "pending"
		if p.Decided {
			state = "decided"
		}
		approvers := strings.ReplaceAll(strings.Trim(fmt.Sprint(p.Approvers), "[]"), " ", ", ")
		notes = append(notes, fmt.Sprintf("%s: %s; %d of %d approvals, from %s", state, describeChangeIn(m, p.Change), len(p.Approvers), m.N-m.T, approvers))
	}
	if m.Removed {
		notes = append(notes, fmt.Sprintf("node %d has been removed, and knows of no later change", m.Self))
	} else if m.CatchingUp {
		notes = append(notes, fmt.Sprintf("node %d is catching up, and may not know the latest members", m.Self))
	}
	return printWithNotes(w, table, notes)
}

func liveness(m remote.Member) string {
	switch {
	case m.Live:
		return "live"
	case m.Rejoining:
		return "rejoining"
	}
	return "down"
}

func describeChangeIn(m *remote.Membership, c remote.Change) string {
	leaver, _ := m.Find(c.Remove)
	return describeChange(c, leaver)
}

func describeChange(c remote.Change, leaver remote.Member) string {
	var parts []string
	if c.Add != (remote.Entry{}) {
		parts = append(parts, "add "+describeEntry(c.Add))
	}
	if c.Remove != (dbft.PublicKey{}) {
		parts = append(parts, "remove "+describeMember(leaver))
	}
	return strings.Join(parts, " and ")
}

func describeMember(m remote.Member) string {
	return fmt.Sprintf("member %d, %s", m.Number, describeEntry(m.Entry))
}

// describeEntry quotes the name, which any member can have made up.
func describeEntry(e remote.Entry) string {
	return fmt.Sprintf("%.64q (%s, key %v)", e.Name, remote.Printable(e.Address), e.Key)
}
