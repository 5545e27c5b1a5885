package service_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/service"
)

func TestMain(m *testing.M) { harness.Main(m) }

func newFolder(t *testing.T, retain string) string {
	dir := t.TempDir()
	_, err := clusterfile.CreateCluster(dir, "test", 1, harness.FreePorts(t, 1), retain)
	harness.Must(t, err)
	return clusterfile.NodeDir(dir, 0)
}

// runBriefly stops the node once it serves and a function has returned.
func runBriefly(t *testing.T, dir string, cfg service.Config, meanwhile func()) error {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	cfg.Serving = func(string) {
		defer cancel()
		meanwhile()
	}
	return service.Run(ctx, dir, cfg)
}

type closingCounter struct {
	counter
	closed int
}

var errClose = errors.New("cannot close")

func (c *closingCounter) Close() error {
	c.closed++
	return errClose
}

func TestTheApplicationHasItsFolderToItselfAndIsClosed(t *testing.T) {
	dir, app, setups := newFolder(t, ""), new(closingCounter), 0
	cfg := service.Config{Setup: func(cfg *dbft.Config, files string) error {
		cfg.App, setups = app, setups+1
		return os.WriteFile(filepath.Join(files, "state"), nil, 0o600)
	}}
	err := runBriefly(t, dir, cfg, func() {
		if err := service.Run(t.Context(), dir, cfg); err == nil || !strings.Contains(err.Error(), "in use by another node") {
			t.Errorf("a second run: %v", err)
		}
	})
	if !errors.Is(err, errClose) || app.closed != 1 || setups != 1 || !clusterfile.Exists(filepath.Join(dir, "app", "state")) {
		t.Errorf("%v, after %d setups and %d closes", err, setups, app.closed)
	}

	cfg.Retain = "1GiB" // which this application does not allow
	if err := service.Run(t.Context(), dir, cfg); !errors.Is(err, dbft.ErrConfig) || app.closed != 2 {
		t.Errorf("a start that fails: %v, after %d closes", err, app.closed)
	}
}

func TestSetupMayFailAndMayNotChangeTheMember(t *testing.T) {
	dir := newFolder(t, "")
	for want, setup := range map[error]func(*dbft.Config, string) error{
		errClose:       func(*dbft.Config, string) error { return errClose },
		dbft.ErrConfig: func(cfg *dbft.Config, _ string) error { cfg.MaxTxSize++; return nil },
	} {
		if err := runBriefly(t, dir, service.Config{Setup: setup}, func() {}); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
	if !clusterfile.Exists(filepath.Join(dir, clusterfile.FirstStartName)) {
		t.Error("the member counts as having run")
	}
}

func TestRetainComesFromTheFolderUnlessOverridden(t *testing.T) {
	dir := newFolder(t, "128MiB")
	for override, want := range map[string]int64{"": 128 << 20, "2GiB": 2 << 30, "all": 0} {
		got := int64(-1)
		harness.Must(t, runBriefly(t, dir, service.Config{Retain: override, Setup: func(cfg *dbft.Config, _ string) error {
			got = cfg.Retain
			return nil
		}}, func() {}))
		if got != want {
			t.Errorf("%q: Retain is %d", override, got)
		}
	}
}
