package main

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/dbft/dbft/internal/service/daemon"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

func newStatusCommand() *cobra.Command {
	var (
		o      remoteOptions
		asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "status {DIR | --node URL}",
		Short: "Show heights, links, faults and alarms, and whom a stalled cluster waits for",
		Long: `Ask running nodes how they are. DIR is a whole cluster's folder, which gives a line for each
node, or one node's, which gives a line for each of its peers. Fails if no node answers.`,
		Example: `  cluster status ./demo
  cluster status --node 127.0.0.1:7400 --json`,
		Args: o.folderOrNodes,
		RunE: func(cmd *cobra.Command, args []string) error {
			nodes, numbers, err := nodesToAsk(&o, args)
			if err != nil {
				return err
			}
			reports, err := daemon.AskAll(cmd.Context(), nodes)
			switch out := cmd.OutOrStdout(); {
			case err != nil:
				return err
			case asJSON && len(reports) == 1:
				return printJSON(out, reports[0])
			case asJSON:
				return printJSON(out, reports)
			case len(reports) == 1:
				return printNodeStatus(out, reports[0].Status)
			default:
				return printClusterStatus(out, reports, numbers)
			}
		},
	}
	o.addFlags(cmd, "ask the node at `URL`; may be repeated")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON: an object for one node, an array for several")
	return cmd
}

// nodesToAsk knows the members' numbers only from a folder.
func nodesToAsk(o *remoteOptions, args []string) (_ []*remote.Node, numbers []int, _ error) {
	if len(args) > 0 {
		return daemon.DialFolder(args[0])
	}
	_, nodes, err := o.connect()
	return nodes, nil, err
}

func printNodeStatus(w io.Writer, s *remote.Status) error {
	fmt.Fprintf(w, "node %d is %s at height %d, with %s committed and %s in its pool\nhash %v\n",
		s.Self, stateOf(s), s.Height, counted(int(s.Txs), "transaction"), grouped(s.PoolTxs), s.BlockHash)
	if s.Epoch > 0 {
		fmt.Fprintf(w, "epoch %d, with %s\n", s.Epoch, counted(len(s.Peers), "member"))
	}
	if applied, kept := heightsOf(s); s.SnapshotHeight > 0 {
		fmt.Fprintf(w, "applied %s, kept %s, snapshot at %d\n\n", applied, kept, s.SnapshotHeight)
	} else {
		fmt.Fprintf(w, "applied %s, kept %s\n\n", applied, kept)
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "MEMBER\tNAME\tADDRESS\tLINK\tROUND TRIP\tHEIGHT\tFAULTS")
	for _, p := range s.Peers {
		link, rtt := "down", "-"
		if p.Member == s.Self {
			link = "self"
		} else if p.Linked {
			link, rtt = "up", fmt.Sprintf("%.1f ms", p.RTTMS)
		}
		fmt.Fprintf(table, "%d\t%s\t%s\t%s\t%s\t%d\t%s\n",
			p.Member, cmp.Or(remote.Printable(p.Name), "-"), remote.Printable(p.Address), link, rtt, p.Height, cmp.Or(listFaults(p), "none"))
	}
	return printWithNotes(w, table, addNotesOnMembers(notesOn(s), s))
}

// printClusterStatus takes the numbers of the nodes that do not answer from a list, if there is one.
func printClusterStatus(w io.Writer, reports []daemon.Report, numbers []int) error {
	var notes []string
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "NODE\tURL\tSTATE\tHEIGHT\tHASH\tTRANSACTIONS\tLINKS\tFAULTS\tAPPLIED\tKEPT\tEPOCH")
	for i, r := range reports {
		if r.Status == nil {
			number := "?"
			if numbers != nil {
				number = fmt.Sprint(numbers[i])
			}
			fmt.Fprintf(table, "%s\t%s\tunreachable\t-\t-\t-\t-\t-\t-\t-\t-\n", number, r.URL)
			notes = append(notes, r.Error)
			continue
		}
		links := 0
		for _, p := range r.Peers {
			if p.Linked && p.Member != r.Self {
				links++
			}
			if faults := listFaults(p); faults != "" {
				notes = append(notes, fmt.Sprintf("node %d: faults of member %d: %s", r.Self, p.Member, faults))
			}
		}
		applied, kept := heightsOf(r.Status)
		fmt.Fprintf(table, "%d\t%s\t%s\t%d\t%.12v\t%s\t%d of %d\t%d\t%s\t%s\t%d\n",
			r.Self, r.URL, stateOf(r.Status), r.Height, r.BlockHash, grouped(r.Txs), links, len(r.Peers)-1, r.Faults, applied, kept, r.Epoch)
		notes = addNotesOnMembers(append(notes, notesOn(r.Status)...), r.Status)
	}
	return printWithNotes(w, table, notes)
}

func printWithNotes(w io.Writer, table *tabwriter.Writer, notes []string) error {
	if err := table.Flush(); err != nil || len(notes) == 0 {
		return err
	}
	_, err := fmt.Fprintf(w, "\n%s\n", strings.Join(notes, "\n"))
	return err
}

func heightsOf(s *remote.Status) (applied, kept string) {
	applied, kept = "-", "none"
	if s.FirstHeight > 0 {
		applied = fmt.Sprint(s.Applied)
	}
	if first := max(s.FirstHeight, 1); first <= s.Height {
		kept = fmt.Sprintf("%d-%d", first, s.Height)
	}
	return applied, kept
}

func stateOf(s *remote.Status) string {
	switch {
	case s.Removed:
		return "removed"
	case s.CatchingUp && !waitsForAlarm(s):
		return "catching up"
	case !s.Ready || s.Waiting != "":
		return "stalled"
	}
	return "ready"
}

// notesOn says in words what is wrong at a node, each thing once.
func notesOn(s *remote.Status) (notes []string) {
	note := func(format string, args ...any) {
		notes = append(notes, fmt.Sprintf("node %d: ", s.Self)+fmt.Sprintf(format, args...))
	}
	for _, alarm := range s.Alarms {
		note("alarm %s: %s", remote.Printable(alarm.Kind), remote.Printable(alarm.Text))
	}
	if t := s.Transfer; t != nil {
		note("fetching the snapshot of height %d: %.1f of %.1f MiB, %.0f%%", t.Height, float64(t.Received)/(1<<20), float64(t.Size)/(1<<20), 100*float64(t.Received)/float64(max(t.Size, 1)))
	}
	if s.Waiting != "" && !waitsForAlarm(s) && !strings.HasPrefix(s.Waiting, "fetching the snapshot") {
		note("%s", remote.Printable(s.Waiting))
	}
	if s.Refused != "" && s.Refused != s.Waiting {
		note("%s", remote.Printable(s.Refused))
	}
	if s.Panics > 0 {
		note("its callbacks have panicked %s; its log has the stacks", counted(int(s.Panics), "time"))
	}
	for _, p := range s.Peers {
		if p.Problem != "" {
			note("no link to member %d: %s", p.Member, remote.Printable(p.Problem))
		}
	}
	return notes
}

// addNotesOnMembers leaves out those that the notes have already, since most nodes say the same.
func addNotesOnMembers(notes []string, s *remote.Status) []string {
	note := func(format string, args ...any) {
		if text := fmt.Sprintf(format, args...); !slices.Contains(notes, text) {
			notes = append(notes, text)
		}
	}
	for _, p := range s.Peers {
		if p.Linked && p.Absent {
			note("member %d is excluded for holding heights up: its proposals are not waited for, and its transactions still commit", p.Member)
		}
		if off := (time.Duration(p.WrongClockMS) * time.Millisecond).Round(time.Second); off > 0 {
			note("the clock of member %d is %v ahead", p.Member, off)
		} else if off < 0 {
			note("the clock of member %d is %v behind", p.Member, -off)
		}
	}
	return notes
}

func waitsForAlarm(s *remote.Status) bool {
	return slices.ContainsFunc(s.Alarms, func(a remote.Alarm) bool { return a.Text == s.Waiting })
}

func listFaults(p remote.Peer) string {
	var kinds []string
	for _, kind := range slices.Sorted(maps.Keys(p.Faults)) {
		kinds = append(kinds, fmt.Sprintf("%s ×%d", kind, p.Faults[kind]))
	}
	return remote.Printable(strings.Join(kinds, ", "))
}
