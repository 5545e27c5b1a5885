package metrics

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
	"github.com/prometheus/common/expfmt"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

func TestMetricsShowTheStatusByTheConventions(t *testing.T) {
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(newCollector(func() dbft.Status {
		return dbft.Status{
			Self: 0, Epoch: 2, Height: 7, Txs: 40, Ready: true, Alarms: []dbft.Alarm{{Kind: "disk-stuck"}}, Panics: 2,
			Applied: 6, FirstHeight: 3, Transfer: &dbft.Transfer{Height: 9, Received: 1, Size: 4},
			Members: []dbft.MemberStatus{{}, {
				Linked: true, Height: 6, WrongClock: -3 * time.Second, Faults: map[string]uint64{"conflicting-vote": 3},
				Link: wire.Stats{RTT: 25 * time.Millisecond, BytesSent: 100},
			}, {Removed: true}, {Height: 5}},
			Open: []dbft.HeightStatus{{Height: 8, Instances: []dbft.InstanceStatus{{Round: 1}, {Round: 4}}}},
		}
	}))
	families, err := registry.Gather()
	harness.Must(t, err)
	if problems, err := promlint.NewWithMetricFamilies(families).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("lint: %v, %v", problems, err)
	}

	var text strings.Builder
	for _, family := range families {
		if _, err := expfmt.MetricFamilyToText(&text, family); err != nil {
			t.Fatal(err)
		}
	}
	for _, want := range []string{
		"dbft_epoch 2", "dbft_members 3", `dbft_peer_height{peer="3"} 5`,
		"dbft_height 7", "dbft_transactions_total 40", "dbft_ready 1", "dbft_waiting 0", "dbft_highest_round 4",
		"dbft_applied_height 6", "dbft_first_height 3", "dbft_transfer_size_bytes 4", `dbft_peer_wrong_clock_seconds{peer="1"} -3`,
		`dbft_peer_linked{peer="1"} 1`, `dbft_peer_round_trip_seconds{peer="1"} 0.025`,
		`dbft_peer_sent_bytes_total{peer="1"} 100`, `dbft_peer_faults_total{kind="conflicting-vote",peer="1"} 3`,
		`dbft_peer_faults_total{kind="bad-frame",peer="1"} 0`,
		`dbft_alarm{kind="disk-stuck"} 1`, `dbft_alarm{kind="app-stuck"} 0`, "dbft_callback_panics_total 2",
	} {
		if !strings.Contains(text.String(), "\n"+want+"\n") {
			t.Errorf("no line %q in:\n%s", want, &text)
		}
	}
	if strings.Contains(text.String(), `peer="0"`) || strings.Contains(text.String(), `peer="2"`) {
		t.Error("the node itself, or a former member, is listed as a peer")
	}
}

// A kind that is missing from the list would have no series.
func TestEveryKindOfFaultIsListed(t *testing.T) {
	var declared []instance.FaultKind
	for _, dir := range []string{"../instance", "../reduction", "../actors", "../internal/node/*"} {
		files, err := filepath.Glob(dir + "/*.go")
		harness.Must(t, err)
		for _, file := range files {
			source, err := os.ReadFile(file)
			harness.Must(t, err)
			for _, match := range regexp.MustCompile(`FaultKind = "(.+)"`).FindAllSubmatch(source, -1) {
				declared = append(declared, instance.FaultKind(match[1]))
			}
		}
	}
	slices.Sort(declared)
	if listed := slices.Sorted(slices.Values(replica.FaultKinds())); !slices.Equal(listed, declared) {
		t.Errorf("replica.FaultKinds has %v, and the source declares %v", listed, declared)
	}
}
