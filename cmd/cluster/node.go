package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/internal/service/daemon"
)

type nodeOptions struct {
	overrides     clusterfile.Settings
	logging       logOptions
	rejoin, child bool
}

func newNodeCommand() *cobra.Command {
	var o nodeOptions
	cmd := &cobra.Command{
		Use:   "node NODEDIR",
		Short: "Run one durable node",
		Long: `Run the member whose folder is NODEDIR, until Ctrl-C or SIGTERM. Its journal and blocks are
under NODEDIR/data. It prints its URL once it listens, and logs to stderr. Flags override
NODEDIR/node.toml.

A member whose data has vanished refuses to start as new, for it could contradict its own
votes. With --rejoin it fetches the chain, votes at no height where it may have voted
before, and then takes transactions again.`,
		Example: `  cluster node ./demo/node0
  cluster node ./acme --http :8443 --token-file acme/token --tls-cert cert.pem --tls-key key.pem
  cluster node ./demo/node2 --rejoin`,
		Args: oneFolder,
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd, args[0]) },
	}
	flags := cmd.Flags()
	flags.BoolVar(&o.rejoin, "rejoin", false, "start although the data folder is lost; does nothing if it is there")
	flags.StringVar(&o.overrides.Listen, "listen", "", "local UDP `ADDRESS` for peers")
	flags.StringVar(&o.overrides.HTTP, "http", "", "TCP `ADDRESS` for clients; any but loopback needs a token")
	flags.StringVar(&o.overrides.TokenFile, "token-file", "", "ask clients for the token in `FILE`")
	flags.StringVar(&o.overrides.TLSCert, "tls-cert", "", "serve HTTPS with the certificate chain in this PEM `FILE`")
	flags.StringVar(&o.overrides.TLSKey, "tls-key", "", "the PEM `FILE` with the certificate's key")
	flags.BoolVar(&o.overrides.Pprof, "pprof", false, "serve Go's profiles under /debug/pprof/")
	flags.BoolVar(&o.child, "child", false, "stop when stdin ends, as it does when the parent process dies")
	flags.Lookup("child").Hidden = true
	o.logging.addFlags(cmd, "info")
	return cmd
}

func (o *nodeOptions) run(cmd *cobra.Command, dir string) error {
	logger, err := o.logging.logger(cmd.ErrOrStderr())
	if err != nil {
		return err
	}
	folder, err := clusterfile.LoadNode(dir)
	if err != nil {
		return err
	}
	if err := o.override(&folder.Settings); err != nil {
		return err
	}
	logger = logger.With("node", folder.Self)
	daemon.LimitMemory(logger)
	signal.Ignore(syscall.SIGPIPE) // a node outlives the reader of its log
	ctx, cancel := context.WithCancel(cmd.Context())
	defer cancel()
	if o.child {
		go func() {
			defer cancel()
			_, _ = io.Copy(io.Discard, cmd.InOrStdin())
		}()
	}
	return daemon.Run(ctx, folder, daemon.Options{
		Rejoin: o.rejoin, Logger: logger,
		Serving: func(url string) { fmt.Fprintln(cmd.OutOrStdout(), url) },
	})
}

func (o *nodeOptions) override(s *clusterfile.Settings) error {
	flags := o.overrides
	for _, address := range []struct{ flag, value string }{{"listen", flags.Listen}, {"http", flags.HTTP}} {
		if err := clusterfile.CheckListenAddress(address.value); address.value != "" && err != nil {
			return usageErrorf("--%s: %w", address.flag, err)
		}
	}
	s.Listen, s.HTTP = cmp.Or(flags.Listen, s.Listen), cmp.Or(flags.HTTP, s.HTTP)
	s.TLSCert, s.TLSKey = cmp.Or(flags.TLSCert, s.TLSCert), cmp.Or(flags.TLSKey, s.TLSKey)
	s.TokenFile, s.Pprof = cmp.Or(flags.TokenFile, s.TokenFile), flags.Pprof || s.Pprof
	return nil
}

type logOptions struct{ format, level string }

func (o *logOptions) addFlags(cmd *cobra.Command, level string) {
	cmd.Flags().StringVar(&o.format, "log-format", "text", "text or json")
	cmd.Flags().StringVar(&o.level, "log-level", level, "debug, info, warn or error")
	completeFlag(cmd, "log-format", cobra.ShellCompDirectiveNoFileComp, "text", "json")
	completeFlag(cmd, "log-level", cobra.ShellCompDirectiveNoFileComp, "debug", "info", "warn", "error")
}

func (o *logOptions) logger(w io.Writer) (*slog.Logger, error) {
	var level slog.Level
	if level.UnmarshalText([]byte(o.level)) != nil {
		return nil, usageErrorf("--log-level %q: choose debug, info, warn or error", o.level)
	}
	switch options := (&slog.HandlerOptions{Level: level}); o.format {
	case "text":
		return slog.New(slog.NewTextHandler(w, options)), nil
	case "json":
		return slog.New(slog.NewJSONHandler(w, options)), nil
	}
	return nil, usageErrorf("--log-format %q: choose text or json", o.format)
}
