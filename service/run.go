package service

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"os"
	"slices"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/node/store"
	"github.com/dbft/dbft/internal/node/store/vfs"
	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/internal/service/control"
	"github.com/dbft/dbft/internal/service/httpapi"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

// Run runs the member whose folder is dir, until the context ends or the member is removed, which are
// no errors, or the node fails. For the folder of a former member it returns [dbft.ErrRemoved].
// It changes nothing that belongs to the whole process.
func Run(ctx context.Context, dir string, cfg Config) error {
	folder, err := clusterfile.LoadNode(dir)
	if err != nil {
		return err
	} else if folder.IsRemoved() {
		return refuseRemoved(folder)
	}
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)).With("node", folder.Self)
	if err := cfg.override(&folder.Settings); err != nil {
		return err
	}
	nodeConfig, err := cfg.configureNode(folder)
	if err != nil {
		return err
	}
	api, certificate, err := configureAPI(folder, cfg.Logger)
	if err != nil {
		return err
	}
	release, err := cfg.setUpApplication(folder, &nodeConfig)
	if err != nil {
		return err
	}
	node, err := cfg.startNode(ctx, folder, nodeConfig)
	if err != nil {
		return errors.Join(err, release())
	}
	if err := errors.Join(cfg.serve(ctx, folder, node, api, certificate), release()); err != nil {
		return err
	}
	if errors.Is(node.Err(), dbft.ErrRemoved) {
		cfg.Logger.Warn("node stopped for good: this member has been removed from the cluster; destroy its key", "height", node.Status().Height)
	} else {
		cfg.Logger.Info("node stopped", "height", node.Status().Height)
	}
	return nil
}

// refuseRemoved leaves the mark too, by which a service manager knows not to try again.
func refuseRemoved(folder *clusterfile.Node) error {
	_ = os.MkdirAll(folder.Path(clusterfile.DataName), 0o700)
	_ = control.NoteRemoval(folder, remote.Membership{Self: folder.Self}) // mostly it is there
	return folder.Removal()
}

// serve closes the node when it returns.
func (c *Config) serve(ctx context.Context, folder *clusterfile.Node, node *dbft.Node, api httpapi.Config, certificate *tls.Certificate) error {
	if c.Routes != nil {
		api.Routes = http.NewServeMux()
		c.Routes(api.Routes, node)
	}
	listener, err := net.Listen("tcp", folder.Settings.HTTP)
	if err != nil {
		return cmp.Or(node.Close(), fmt.Errorf("%w; stop what uses that address, or set http in %s", err, folder.Path(clusterfile.SettingsName)))
	}
	server := httpapi.New(node, api)
	if stop, err := control.Serve(folder, node, server.Membership, c.Logger); err != nil {
		c.Logger.Warn("`cluster approve` and `cluster invite` will not reach this node", "error", err)
	} else {
		defer stop() // after the mark below, which a command turns to when the node is gone
	}
	c.Logger.Info("node started", "height", node.Status().Height, "peers", folder.Settings.Listen, "http", folder.URL())
	if c.Serving != nil {
		c.Serving(folder.URL())
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		defer cancel()
		watch(ctx, node, c.Logger)
	}()
	err = server.Serve(ctx, listener, certificate)
	if err = cmp.Or(node.Close(), err); errors.Is(node.Err(), dbft.ErrRemoved) {
		return errors.Join(err, control.NoteRemoval(folder, server.Membership()))
	}
	return err
}

func (c *Config) override(s *clusterfile.Settings) error {
	for _, address := range []struct{ flag, value string }{{"listen", c.Listen}, {"http", c.HTTP}} {
		if err := clusterfile.CheckListenAddress(address.value); address.value != "" && err != nil {
			return fmt.Errorf("%w: --%s: %w", dbft.ErrConfig, address.flag, err)
		}
	}
	s.Listen, s.HTTP, s.Retain = cmp.Or(c.Listen, s.Listen), cmp.Or(c.HTTP, s.HTTP), cmp.Or(c.Retain, s.Retain)
	s.TLSCert, s.TLSKey = cmp.Or(c.TLSCert, s.TLSCert), cmp.Or(c.TLSKey, s.TLSKey)
	s.TokenFile, s.Pprof = cmp.Or(c.TokenFile, s.TokenFile), c.Pprof || s.Pprof
	return nil
}

func (c *Config) configureNode(folder *clusterfile.Node) (cfg dbft.Config, err error) {
	cfg = folder.Cluster.Config()
	cfg.Key, cfg.Listen, cfg.PoolSize = folder.Key, folder.Settings.Listen, folder.Settings.PoolSize
	cfg.Dir, cfg.Existing, cfg.Rejoin = folder.Path(clusterfile.DataName), true, c.Rejoin
	cfg.Logger = c.Logger
	if cfg.Retain, err = clusterfile.ParseRetain(folder.Settings.Retain); err != nil {
		return cfg, fmt.Errorf("%w: --retain: %w", dbft.ErrConfig, err)
	}
	return cfg, nil
}

func configureAPI(folder *clusterfile.Node, logger *slog.Logger) (cfg httpapi.Config, _ *tls.Certificate, err error) {
	s := folder.Settings
	mistake := func(format string, args ...any) error {
		return &clusterfile.Error{Path: folder.Path(clusterfile.SettingsName), Err: fmt.Errorf(format, args...)}
	}
	file := folder.Cluster
	cfg = httpapi.Config{Cluster: file.Name, Names: file.Names(), File: file.Config(), MaxTxSize: file.MaxTxSize, Pprof: s.Pprof, Logger: logger}
	if cfg.Token, err = clusterfile.ReadToken(s.TokenFile); err != nil {
		return cfg, nil, err
	}
	if err := httpapi.CheckAddress(s.HTTP, cfg.Token); err != nil {
		return cfg, nil, mistake("%w; set token_file = %q, or pass --token-file", err, clusterfile.TokenName)
	}
	switch host, _, _ := net.SplitHostPort(s.HTTP); {
	case (s.TLSCert == "") != (s.TLSKey == ""):
		return cfg, nil, mistake("TLS needs both tls_cert and tls_key")
	case s.TLSCert != "":
		certificate, err := loadCertificate(s.TLSCert, s.TLSKey)
		if err != nil {
			return cfg, nil, mistake("cannot use tls_cert and tls_key: %w", err)
		}
		return cfg, &certificate, nil
	case !httpapi.IsLoopback(host):
		logger.Warn("the token and the transactions cross the network in clear; set tls_cert and tls_key")
	}
	return cfg, nil, nil
}

func loadCertificate(certFile, keyFile string) (tls.Certificate, error) {
	chain, chainErr := clusterfile.ReadText(certFile)
	key, keyErr := clusterfile.ReadText(keyFile)
	if err := cmp.Or(chainErr, keyErr); err != nil {
		return tls.Certificate{}, err
	}
	return tls.X509KeyPair(chain, key)
}

func (c *Config) startNode(ctx context.Context, folder *clusterfile.Node, cfg dbft.Config) (*dbft.Node, error) {
	if err := prepareFirstStart(folder, cfg); err != nil {
		return nil, err
	}
	// A stop that comes this early takes the usual, clean way too.
	node, err := dbft.Start(context.WithoutCancel(ctx), cfg)
	if err != nil {
		return nil, explainRefusal(folder, err)
	}
	for _, m := range folder.Cluster.Moved {
		if !slices.ContainsFunc(node.Membership().Made, func(c dbft.Change) bool { return c.Add.Key == m.Key }) {
			c.Logger.Warn("the cluster file has an entry that is no member's so far; it only gives an address, and `cluster approve` adds a member", "name", m.Name, "key", m.Key)
		}
	}
	if err := rememberCluster(folder); err != nil {
		return nil, errors.Join(err, node.Close())
	}
	return node, nil
}

// watch logs when the node is held up and when it goes on, until it or the context ends.
func watch(ctx context.Context, node *dbft.Node, logger *slog.Logger) {
	// Members seldom start at the same instant, so a short wait is no news.
	const firstWarning, laterWarnings = 5 * time.Second, time.Minute
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	warnAt, announced := time.Now().Add(firstWarning), false
	for {
		select {
		case <-ctx.Done():
			return
		case <-node.Done():
			return
		case now := <-ticker.C:
			switch status := node.Status(); {
			case status.Waiting == "":
				if !announced {
					logger.Info("node is ready", "height", status.Height)
				}
				warnAt, announced = now.Add(firstWarning), true
			case now.After(warnAt):
				logger.Warn("node is held up", "reason", status.Waiting)
				warnAt, announced = now.Add(laterWarnings), false
			}
		}
	}
}

// prepareFirstStart makes the data folder of a member that has never run. The mark
// that allows it is durably gone before the node casts its first vote.
func prepareFirstStart(folder *clusterfile.Node, cfg dbft.Config) error {
	mark := folder.Path(clusterfile.FirstStartName)
	if !clusterfile.Exists(mark) {
		return nil
	}
	// With Rejoin the mark may have come from a backup, and CreateData sets the fence.
	if err := dbft.CreateData(cfg); err != nil && !errors.Is(err, store.ErrExists) {
		return err
	}
	return errors.Join(os.Remove(mark), vfs.OS{}.SyncDir(folder.Dir))
}

func rememberCluster(folder *clusterfile.Node) error {
	if err := clusterfile.WriteNew(clusterfile.RememberedPath(folder.Dir), folder.Cluster.String(), 0o644); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil
}

// explainRefusal adds the remedy to an error of dbft.Start.
func explainRefusal(folder *clusterfile.Node, err error) error {
	data := folder.Path(clusterfile.DataName)
	if _, ok := errors.AsType[*net.OpError](err); ok {
		return fmt.Errorf("%w; stop what uses that address, or set listen in %s", err, folder.Path(clusterfile.SettingsName))
	}
	switch {
	case errors.Is(err, dbft.ErrNoData):
		return fmt.Errorf("data folder %s %w, but this member has run before, and as a new one it could contradict its own votes; "+
			"mount the disk if it is only missing, or else run `%s --rejoin`", data, dbft.ErrNoData, folder.Command())
	case errors.Is(err, dbft.ErrRemoved):
		return refuseRemoved(folder)
	case errors.Is(err, store.ErrForeign):
		if old, loadErr := clusterfile.LoadCluster(clusterfile.RememberedPath(folder.Dir)); loadErr == nil && folder.Cluster.Difference(old) != "" {
			advice := cmp.Or(folder.Cluster.LacksFounderOf(old), "undo the change")
			return &clusterfile.Error{Path: folder.Path(clusterfile.ClusterName), Err: fmt.Errorf(
				"this is a different cluster from the one in %s: %s; %s or, if the node first ran with a wrong file, "+
					"move the data folder away and start with --rejoin", data, folder.Cluster.Difference(old), advice)}
		}
	}
	return err
}
