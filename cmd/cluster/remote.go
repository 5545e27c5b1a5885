package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dbft/dbft/client"
	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/internal/service/daemon"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

// remoteOptions are the flags of the commands that talk to running nodes.
type remoteOptions struct{ daemon.Remotes }

func (o *remoteOptions) addFlags(cmd *cobra.Command, nodeUsage string) {
	flags := cmd.Flags()
	flags.StringSliceVar(&o.URLs, "node", nil, nodeUsage)
	flags.StringArrayVar(&o.TokenFiles, "token-file", nil, "send the token in `FILE`; give one for all nodes, or one for each (default: $DBFT_TOKEN)")
	flags.StringVar(&o.CAFile, "ca", "", "trust only the certificates in this PEM `FILE`")
}

// folderOrNodes checks that a command has one folder or else --node.
func (o *remoteOptions) folderOrNodes(cmd *cobra.Command, args []string) error {
	if err := addressesNeedTheFlag(args); err != nil {
		return err
	}
	switch {
	case len(o.URLs) == 0 && len(args) == 0:
		return errors.New("name a folder, or a running node with --node URL")
	case len(o.URLs) == 0:
		return oneFolder(cmd, args)
	case len(args) > 0:
		return errors.New("name a folder or --node URL, not both")
	}
	return nil
}

func addressesNeedTheFlag(args []string) error {
	if i := slices.IndexFunc(args, clusterfile.IsAddress); i >= 0 {
		return fmt.Errorf("%q is an address, not a folder or a file; name a running node with --node %s", args[i], strings.TrimSpace(args[i]))
	}
	return nil
}

// connect checks the flags. It sends nothing.
func (o *remoteOptions) connect() (client.Config, []*remote.Node, error) {
	if len(o.TokenFiles) > 1 && len(o.TokenFiles) != len(o.URLs) {
		return client.Config{}, nil, usageErrorf("give one --token-file, or one for each of the %s", counted(len(o.URLs), "node"))
	}
	if len(o.TokenFiles) == 0 {
		var err error
		if o.Token, err = remote.CleanToken(os.Getenv("DBFT_TOKEN")); err != nil {
			return client.Config{}, nil, usageErrorf("DBFT_TOKEN: %w", err)
		}
	}
	cfg, nodes, err := o.Dial()
	return cfg, nodes, asUsage(err)
}
