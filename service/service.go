// Package service makes a node program of your own: `cluster node` with your application in it.
// It runs a folder that `cluster init` or `cluster keygen` has made, and serves the HTTP API, the
// dashboard and the metrics, so `cluster status`, `submit`, `log` and `approve` and package client work with it.
//
// [Main] is the whole program. One with a command line or a life of its own calls [Run].
package service

import (
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/process"
)

// Config is what a program adds to a member's folder. The zero value runs a bare log.
type Config struct {
	// Setup is called once, before the node starts, to set App, Check and the like. The rest of
	// cfg comes from the folder, and what makes the member's identity must stay as it is.
	//
	// dir is a folder for the application's own files, which no other node is using. If the App is an
	// io.Closer, it is closed after the node has stopped and the connections are closed.
	Setup func(cfg *dbft.Config, dir string) error
	// Routes is called once, when the node has started, to add routes of your own. They have the
	// API's token, its guards against web pages and slow clients, and its limit on a body's size.
	// The API's own routes come first, and later versions may add more under /v1/.
	Routes func(mux *http.ServeMux, node *dbft.Node)

	// Rejoin starts a member that has lost its data: see [dbft.Config].
	Rejoin bool
	// These override node.toml, unless they are empty. Retain is a size such as "2GiB", or "all".
	Retain, Listen, HTTP, TokenFile, TLSCert, TLSKey string
	Pprof                                            bool

	// Logger may be nil, for silence.
	Logger *slog.Logger
	// Serving, unless nil, is called once, when the API listens. The node may not be ready yet.
	Serving func(url string)
}

// AddFlags defines the flags of `cluster node` for Rejoin and the overrides, whose present values are the defaults.
func (c *Config) AddFlags(flags *flag.FlagSet) {
	flags.BoolVar(&c.Rejoin, "rejoin", c.Rejoin, "start although the data folder is lost; does nothing if it is there")
	flags.StringVar(&c.Retain, "retain", c.Retain, "prune old blocks, and keep this `SIZE` of the latest, such as 128MiB or 2GiB; or all")
	flags.StringVar(&c.Listen, "listen", c.Listen, "local UDP `ADDRESS` for peers")
	flags.StringVar(&c.HTTP, "http", c.HTTP, "TCP `ADDRESS` for clients; any but loopback needs a token")
	flags.StringVar(&c.TokenFile, "token-file", c.TokenFile, "ask clients for the token in `FILE`")
	flags.StringVar(&c.TLSCert, "tls-cert", c.TLSCert, "serve HTTPS with the certificate chain in this PEM `FILE`")
	flags.StringVar(&c.TLSKey, "tls-key", c.TLSKey, "the PEM `FILE` with the certificate's key")
	flags.BoolVar(&c.Pprof, "pprof", c.Pprof, "serve Go's profiles under /debug/pprof/")
}

// Main runs the folder that the command line names, as `cluster node` does: with the same flags,
// beside any that the program has defined with package flag, until Ctrl-C or SIGTERM. Unless cfg
// says otherwise, it logs to stderr and prints its URL. In a container it sets Go's soft memory limit.
//
// It returns after a clean stop, as when the member is removed. Otherwise it exits: with 1 after a failure
// or for a former member's folder, with 2 for a wrong flag or file, and by SIGABRT after a crash.
func Main(cfg Config) {
	process.AbortOnCrash()
	program := filepath.Base(os.Args[0])
	exitOn := func(err error, status int) {
		if err != nil {
			fmt.Fprintf(os.Stderr, "%s: %v\n", program, err)
			os.Exit(status)
		}
	}
	var self process.Node
	self.AddFlags(flag.CommandLine)
	cfg.AddFlags(flag.CommandLine)
	flag.Usage = func() {
		fmt.Fprintf(os.Stderr, "Usage: %s NODEDIR [flags]\n\nRuns a member's folder, which `cluster init` or `cluster keygen` makes.\n\n", program)
		flag.PrintDefaults()
	}
	dir, err := parseCommandLine()
	exitOn(err, process.ExitUsage)
	ctx, logger, err := self.Begin(process.UntilSignal(), os.Stdin, os.Stderr)
	exitOn(err, process.ExitUsage)
	if cfg.Logger == nil {
		cfg.Logger = logger
	}
	if cfg.Serving == nil {
		cfg.Serving = func(url string) { fmt.Println(url) }
	}
	err = Run(ctx, dir, cfg)
	exitOn(err, process.ExitStatus(err))
}

// parseCommandLine takes flags on both sides of the folder.
func parseCommandLine() (dir string, _ error) {
	flag.Parse()
	if dir = flag.Arg(0); dir == "" {
		return "", errors.New("name a node's folder; --help lists the flags")
	}
	if err := flag.CommandLine.Parse(flag.Args()[1:]); err != nil || flag.NArg() == 0 {
		return dir, err
	}
	return "", fmt.Errorf("name one folder, not %q and %q", dir, flag.Arg(0))
}
