// Command cluster runs, operates, simulates and measures clusters of dbft nodes.
//
// Results go to stdout; progress and summaries go to stderr. The exit status is 0
// when done, 1 on failure, and 2 for wrong usage or input.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dbft/dbft/internal/service/process"
)

func init() { process.AbortOnCrash() }

func main() { os.Exit(execute(process.UntilSignal(), newRootCommand())) }

const exitFailed, exitUsage = process.ExitFailed, process.ExitUsage

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "cluster",
		Short: "Order transactions by leaderless Byzantine consensus",
		Long: `Order transactions on n nodes, of which up to t < n/3 may lie, stall or crash.

Results go to stdout; progress and summaries go to stderr.
Exit status: 0 done, 1 failed, 2 wrong usage or input.`,
		Example: `  cluster run examples/transfers.txt
  cluster agree red blue blue blue`,
		Version:       currentVersion().Version,
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.AddCommand(
		newRunCommand(),
		newAgreeCommand(),
		newSimCommand(),
		newBenchCommand(),
		newInitCommand(),
		newKeygenCommand(),
		newNodeCommand(),
		newUpCommand(),
		newSubmitCommand(),
		newLogCommand(),
		newStatusCommand(),
		newMembersCommand(),
		newApproveCommand(),
		newInviteCommand(),
		newVerifyCommand(),
		newRestoreCommand(),
		newVersionCommand(),
	)
	addBuiltinCommands(root)
	return root
}

// execute runs the command line, reports its error, and returns the exit status.
func execute(ctx context.Context, root *cobra.Command) int {
	// Whatever cobra refuses before a command's own code runs is wrong usage.
	started := false
	visitCommands(root, func(cmd *cobra.Command) {
		if !cmd.Runnable() {
			cmd.Args, cmd.RunE = knownSubcommand, func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
		}
		if run := cmd.RunE; run != nil {
			cmd.RunE = func(cmd *cobra.Command, args []string) error {
				started = true
				return run(cmd, args)
			}
		}
	})

	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	if ctx.Err() != nil && errors.Is(err, context.Canceled) {
		err = errors.New("interrupted")
	}
	root.PrintErrf("%s: %v\n", cmd.CommandPath(), err)
	if !started {
		root.PrintErrf("Run '%s --help' for usage.\n", cmd.CommandPath())
		return exitUsage
	}
	if _, inCommandLine := errors.AsType[usageError](err); inCommandLine {
		return exitUsage
	}
	return process.ExitStatus(err)
}

func visitCommands(cmd *cobra.Command, visit func(*cobra.Command)) {
	visit(cmd)
	for _, sub := range cmd.Commands() {
		visitCommands(sub, visit)
	}
}

// knownSubcommand refuses the arguments of a command that only groups others.
func knownSubcommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	cmd.SuggestionsMinimumDistance = 2
	if similar := cmd.SuggestionsFor(args[0]); len(similar) > 0 {
		return fmt.Errorf("unknown command %q; did you mean %s?", args[0], strings.Join(similar, " or "))
	}
	return fmt.Errorf("unknown command %q", args[0])
}

// addBuiltinCommands adds cobra's help and completion commands, with examples.
func addBuiltinCommands(root *cobra.Command) {
	root.InitDefaultCompletionCmd()
	root.SetHelpCommand(&cobra.Command{
		Use:     "help [COMMAND...]",
		Short:   "Describe a command",
		Example: "  cluster help bench order",
		RunE: func(_ *cobra.Command, args []string) error {
			cmd, rest, _ := root.Find(args)
			if !cmd.HasSubCommands() {
				rest = nil
			}
			if err := knownSubcommand(cmd, rest); err != nil {
				return usageError{err}
			}
			cmd.InitDefaultHelpFlag()
			return cmd.Help()
		},
	})
	root.InitDefaultHelpCmd()

	examples := map[string]string{
		"cluster completion":            "  source <(cluster completion bash)",
		"cluster completion bash":       "  source <(cluster completion bash)",
		"cluster completion zsh":        "  source <(cluster completion zsh)",
		"cluster completion fish":       "  cluster completion fish | source",
		"cluster completion powershell": "  cluster completion powershell | Out-String | Invoke-Expression",
	}
	visitCommands(root, func(cmd *cobra.Command) {
		if example, ok := examples[cmd.CommandPath()]; ok {
			cmd.Example = example
		}
	})
}

// usageError marks an error as the user's: a wrong flag, argument or input.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

// asUsage marks an error, unless it is nil.
func asUsage(err error) error {
	if err == nil {
		return nil
	}
	return usageError{err}
}

// usageErrorf is fmt.Errorf for errors that end the command with exit status 2.
func usageErrorf(format string, args ...any) error {
	return usageError{fmt.Errorf(format, args...)}
}

// printJSON writes a command's --json result.
func printJSON[T any](w io.Writer, result T) error {
	enc := json.NewEncoder(w)
	enc.SetIndent("", "  ")
	enc.SetEscapeHTML(false)
	return enc.Encode(result)
}

func newBenchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Measure throughput and latency",
		Example: `  cluster bench order -n 4 --durable
  cluster bench messages
  cluster bench paper --quick --out results`,
	}
	cmd.AddCommand(
		newBenchOrderCommand(),
		newBenchMessagesCommand(),
		newBenchPaperCommand(),
	)
	return cmd
}
