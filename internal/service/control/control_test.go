package control

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/internal/service/httpapi"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
	"github.com/dbft/dbft/internal/test/harness"
)

var must = harness.Must

func TestMain(m *testing.M) { harness.Main(m) }

// operatorAt serves a node of a cluster in memory, for a folder of its own.
func operatorAt(t *testing.T, cluster *harness.Cluster, i int) *Operator {
	cfg, node := cluster.Configs[i], cluster.Nodes[i]
	folder := &clusterfile.Node{Dir: t.TempDir(), Key: cfg.Key, Self: i, Cluster: new(clusterfile.Cluster)}
	for _, m := range cfg.Members {
		folder.Cluster.Members = append(folder.Cluster.Members, clusterfile.Member{Member: m})
	}
	must(t, os.Mkdir(folder.Path(clusterfile.DataName), 0o700))
	stop, err := Serve(folder, node, httpapi.New(node, httpapi.Config{File: cfg}).Membership, slog.New(slog.DiscardHandler))
	must(t, err)
	t.Cleanup(stop)
	return NewOperator(folder)
}

func TestOnlyTheMembersKeyGetsARequestThrough(t *testing.T) {
	o := operatorAt(t, harness.StartInMemory(t, 1), 0)
	address, err := readAddress(o.folder)
	must(t, err)
	for name, tc := range map[string]struct {
		scheme string
		key    *dbft.PrivateKey
		passes bool
	}{
		"plain HTTP":     {"http", nil, false},
		"no certificate": {"https", nil, false},
		"another key":    {"https", new(dbft.GenerateKey()), false},
		"the key":        {"https", &o.folder.Key, true},
	} {
		config := &tls.Config{InsecureSkipVerify: true}
		if tc.key != nil {
			own, err := tlsConfig(*tc.key)
			must(t, err)
			config.Certificates = own.Certificates
		}
		caller := http.Client{Transport: &http.Transport{TLSClientConfig: config, DisableKeepAlives: true}, Timeout: harness.Patience}
		response, err := caller.Post(tc.scheme+"://"+address+knownPath, "", nil)
		if err == nil {
			response.Body.Close()
		}
		if passes := err == nil && response.StatusCode == http.StatusOK; passes != tc.passes {
			t.Errorf("%s: %v, %v", name, response, err)
		}
	}
}

func TestWhoeverTakesThePortGetsNoRequest(t *testing.T) {
	o := operatorAt(t, harness.StartInMemory(t, 1), 0)
	other := httptest.NewUnstartedServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("it got one") }))
	other.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelDebug)
	other.StartTLS()
	defer other.Close()
	must(t, os.WriteFile(addressPath(o.folder), []byte(other.Listener.Addr().String()), 0o600))
	if _, _, err := o.Withdraw(harness.Patient(t)); err == nil || !strings.Contains(err.Error(), "does not have this member's key") {
		t.Error(err)
	}
}

func TestAnApprovalIsBoundToTheEpochThatWasShown(t *testing.T) {
	cluster, ctx := harness.StartInMemory(t, 5), harness.Patient(t)
	o, request := operatorAt(t, cluster, 0), Request{Remove: "3"}
	plan, err := o.Plan(ctx, request, false)
	must(t, err)
	cluster.Remove(4)
	if m, err := o.Approve(ctx, request, plan); err == nil || !strings.Contains(err.Error(), dbft.ErrOvertaken.Error()) || len(m.Pending) > 0 {
		t.Errorf("%+v, %v", m.Pending, err)
	}
}

func TestASleeperInvitesOnlyOnceItIsUpToDate(t *testing.T) {
	t.Parallel()
	cluster := harness.StartInMemory(t, 4, harness.Durable(t))
	cluster.Commit(0, "tx")
	cluster.Stop(3)
	newcomer := cluster.Newcomer()
	cluster.Enact(dbft.Change{Add: newcomer.Member})
	// Three of five are no quorum.
	if file, _, err := operatorAt(t, cluster, 0).Invite(harness.Patient(t)); err != nil || file.Invitation.Number != 1 {
		t.Fatalf("%+v, %v", file, err)
	}

	cluster.Stop(0, 1, 2)
	cluster.Start(3)
	o := operatorAt(t, cluster, 3)
	alone, cancel := context.WithTimeout(t.Context(), 2*hopelessWait+200*time.Millisecond)
	defer cancel()
	if file, _, err := o.Invite(alone); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("alone: %+v, %v", file, err)
	}
	cluster.Start(0, 1)
	if file, _, err := o.Invite(harness.Patient(t)); err != nil || file.Invitation == nil || file.Invitation.Members[4].Key != newcomer.Key {
		t.Errorf("with two others: %+v, %v", file, err)
	}
}

func TestAMemberThatWasOnlyToldOfItsRemovalTakesTheChangeAsMade(t *testing.T) {
	cluster, ctx := harness.StartInMemory(t, 4, harness.Durable(t)), harness.Patient(t)
	cluster.Stop(3)
	successor := cluster.Replace(3)
	cluster.Start(3)
	cluster.AwaitRemoved(3)
	o := operatorAt(t, cluster, 3)
	if plan, err := o.Plan(ctx, Request{remote.Entry{Key: cluster.Key(successor)}, "3"}, false); err != nil || !plan.IsDone {
		t.Errorf("%+v, %v", plan, err)
	}
	_, planErr := o.Plan(ctx, Request{Remove: "2"}, false)
	if _, _, err := o.Invite(ctx); !errors.Is(err, dbft.ErrRemoved) || !errors.Is(planErr, dbft.ErrRemoved) {
		t.Errorf("%v; %v", err, planErr)
	}
}
