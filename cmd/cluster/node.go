package main

import (
	"flag"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/dbft/dbft/internal/service/process"
	"github.com/dbft/dbft/service"
)

func newNodeCommand() *cobra.Command {
	var (
		self process.Node
		cfg  service.Config
	)
	cmd := &cobra.Command{
		Use:   "node NODEDIR",
		Short: "Run one durable node",
		Long: `Run the member whose folder is NODEDIR, until Ctrl-C or SIGTERM. Its journal and blocks are
under NODEDIR/data. It prints its URL once it listens, and logs to stderr. Flags override
NODEDIR/node.toml.

A member whose data has vanished refuses to start as new, for it could contradict its own
votes. With --rejoin it fetches the chain, votes at no height where it may have voted
before, and then takes transactions again.

A member that is removed says so, and ends with status 0. Its folder does not start again.

With --retain it prunes old blocks. From 128MiB on, the data stays within twice the SIZE,
snapshots aside. Members may differ in what they keep.`,
		Example: `  cluster node ./demo/node0
  cluster node ./acme --http :8443 --token-file acme/token --tls-cert cert.pem --tls-key key.pem
  cluster node ./demo/node1 --retain 2GiB
  cluster node ./demo/node2 --rejoin`,
		Args: oneFolder,
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx, logger, err := self.Begin(cmd.Context(), cmd.InOrStdin(), cmd.ErrOrStderr())
			if err != nil {
				return usageError{err}
			}
			cfg.Logger, cfg.Serving = logger, func(url string) { fmt.Fprintln(cmd.OutOrStdout(), url) }
			return service.Run(ctx, args[0], cfg)
		},
	}
	var flags flag.FlagSet
	self.AddFlags(&flags)
	cfg.AddFlags(&flags)
	addFlagsWithLogging(cmd, &flags)
	cmd.Flags().Lookup("child").Hidden = true
	return cmd
}

func addFlagsWithLogging(cmd *cobra.Command, flags *flag.FlagSet) {
	cmd.Flags().AddGoFlagSet(flags)
	completeFlag(cmd, "log-format", cobra.ShellCompDirectiveNoFileComp, "text", "json")
	completeFlag(cmd, "log-level", cobra.ShellCompDirectiveNoFileComp, "debug", "info", "warn", "error")
}
