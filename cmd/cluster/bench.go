package main

import "github.com/spf13/cobra"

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
