package main

import (
	"maps"
	"os"
	"runtime/debug"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/lab/latency"
	"github.com/dbft/dbft/internal/lab/testbed"
)

// addTestbedFlags adds the flags of the commands that run a cluster in this process.
func addTestbedFlags(cmd *cobra.Command, cfg *testbed.Config) {
	addNetworkFlags(cmd, &cfg.N, &cfg.Network)
	cmd.PreRun = func(*cobra.Command, []string) { limitGarbage(cfg.N) }
	flags := cmd.Flags()
	flags.IntVar(&cfg.Faulty, "faulty", 0, "make the first `K` nodes faulty, fewer than a third")
	flags.StringVar(&cfg.Behavior, "behavior", string(faulty.Mute), "what faulty nodes do: "+strings.Join(testbed.Behaviors(), ", "))
	flags.DurationVar(&cfg.Delay, "delay", 0, "one-way delay on every link, such as 25ms")
	flags.StringVar(&cfg.Latency, "latency", "", "delays by `MATRIX`: "+strings.Join(latency.Names(), ", ")+", or a CSV file")
	flags.DurationVar(&cfg.Far, "far", 0, "put the last node this much further away from all others, one way")

	completeFlag(cmd, "behavior", cobra.ShellCompDirectiveNoFileComp, testbed.Behaviors()...)
	completeFlag(cmd, "latency", cobra.ShellCompDirectiveDefault, latency.Names()...)
}

// limitGarbage keeps the collector from doubling a heap that holds n² links.
func limitGarbage(n int) {
	const manyNodes, perLink, least = 32, 360 << 10, 3 << 30
	if n > manyNodes && os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(max(int64(n)*int64(n)*perLink, least))
	}
}

func addNetworkFlags(cmd *cobra.Command, n *int, network *string) {
	cmd.Flags().IntVarP(n, "nodes", "n", 4, "number of nodes")
	cmd.Flags().StringVar(network, "network", testbed.QUIC, "quic, on loopback UDP ports, or memory")
	completeFlag(cmd, "network", cobra.ShellCompDirectiveNoFileComp, testbed.QUIC, testbed.Memory)
}

func completeFlag(cmd *cobra.Command, flag string, directive cobra.ShellCompDirective, choices ...string) {
	if err := cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(choices, directive)); err != nil {
		panic(err) // the flag does not exist
	}
}

// checkTestbedFlags refuses flags that describe no cluster.
func checkTestbedFlags(cmd *cobra.Command, cfg testbed.Config) error {
	if err := cfg.Check(); err != nil {
		return err
	}
	if cmd.Flags().Changed("behavior") && !cmd.Flags().Changed("faulty") {
		return usageErrorf("--behavior %s applies to no node: add --faulty K", cfg.Behavior)
	}
	return nil
}

// requirePositive refuses a flag that was given and is not more than 0.
func requirePositive(cmd *cobra.Command, isPositive map[string]bool) error {
	for _, name := range slices.Sorted(maps.Keys(isPositive)) {
		if flag := cmd.Flags().Lookup(name); flag.Changed && !isPositive[name] {
			return usageErrorf("--%s must be more than 0, not %s", name, flag.Value)
		}
	}
	return nil
}
