package httpapi_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/service/httpapi"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

// markup would run a script, or at least make an element, if it were ever parsed.
const markup = `<img id=injected src=x onerror="window.hacked=1"><script>window.hacked=1</script>`

// serve starts four nodes, and the HTTP server of node 0.
func serve(t *testing.T, cfg httpapi.Config, options ...harness.Option) (*harness.Cluster, *httptest.Server) {
	cluster := harness.Start(t, 4, options...)
	return cluster, serveNode(t, cluster.Nodes[0], cfg)
}

func serveNode(t *testing.T, node *dbft.Node, cfg httpapi.Config) *httptest.Server {
	server := httptest.NewServer(httpapi.New(node, cfg))
	t.Cleanup(server.Close)
	return server
}

// TestPage shares one browser among its cases, since it is slow to start.
func TestPage(t *testing.T) {
	b := startBrowser(t)
	for _, c := range []struct {
		name  string
		run   func(*testing.T, *browser)
		short bool
	}{
		{"markup stays text", testMarkup, true},
		{"a stall names whom it waits for", testStall, true},
		{"a stuck height shows its instances", testStuckHeight, false},
		{"rates are drawn", testRates, false},
		{"rates are computed", testSeries, true},
		{"a faulty member is named", testFaults, false},
		{"a refused batch is named", testRefused, false},
		{"alarms and panics are named", testAlarms, true},
		{"heights and a transfer are shown", testTransfer, true},
		{"a member's batches add up", testBatches, true},
		{"epochs, gaps and changes are shown", testChanges, true},
		{"a token is asked for", testToken, false},
	} {
		if c.short || !testing.Short() {
			t.Run(c.name, func(t *testing.T) {
				b.t = t
				defer b.open("about:blank")
				c.run(t, b)
			})
		}
	}
}

func testMarkup(t *testing.T, b *browser) {
	cluster, server := serve(t, httpapi.Config{Cluster: markup, Names: []string{"a", markup, "c", "d"}})
	cluster.Commit(0, "\x00\xff")
	cluster.Commit(0, "x"+strings.Repeat("é", 200)) // the preview cuts a character in two
	cluster.Commit(2, markup)
	b.open(server.URL)
	for _, selector := range []string{"#blocks", "#members", "#identity"} {
		b.awaitText(selector, regexp.QuoteMeta(markup))
	}
	b.awaitText("#blocks", `xé{99}\n[^]*0x00ff`)
	b.await(`[...document.querySelectorAll("#blocks .accepted")].map(e => e.innerText).join() == "2,0,0"`)
	if got := b.eval(`[window.hacked, document.querySelector("#injected")].filter(Boolean).length`); got != "0" {
		t.Error("the markup was parsed")
	}
	b.screenshot("markup")

	b.resize(400, 800)
	defer b.resize(1280, 900)
	b.await(`document.documentElement.scrollWidth <= 400`)
	b.screenshot("narrow")
}

func testChanges(t *testing.T, b *browser) {
	const name = `<img id=injected src=x onerror="window.hacked=1">`
	cluster := harness.StartInMemory(t, 5)
	cluster.Remove(1)
	cluster.Commit(4, "tx")
	cluster.Approve(dbft.Change{Add: cluster.Newcomer().Member, Name: name, Remove: cluster.Key(3)}, 0, 4)
	b.open(serveNode(t, cluster.Nodes[2], httpapi.Config{}).URL)
	b.awaitText("#identity", "member 2 · epoch 1 · cluster of 4")
	b.awaitText("#former", "member 1 left")
	b.awaitText("#members", `^0.*up.*\n2.*this node.*\n3.*\n4.*up`)
	b.awaitText("#pending", regexp.QuoteMeta(name)+`\s+3[^]*0\s+4\s+2 of 3 approvals`)
	b.awaitText("#blocks", "The last block of epoch 0")
	b.await(`document.querySelector("#blocks [title='1 through member 4']") && !document.querySelector("#injected")`)
	b.screenshot("changes")
}

func testRefused(t *testing.T, b *browser) {
	cluster, server := serve(t, httpapi.Config{}, func(i int, cfg *dbft.Config) { cfg.Valid = func([]byte) bool { return i == 0 } })
	cluster.Faulty = 1
	_, err := cluster.Nodes[0].Enqueue(t.Context(), dbft.Tx{Data: []byte("a")})
	must(t, err)
	b.open(server.URL)
	b.awaitText("#verdict", "^Degraded.*was refused by members.*its submissions have failed")
}

// serveStatus serves the page with whatever status is stored.
func serveStatus(t *testing.T) (*httptest.Server, *atomic.Pointer[dbft.Status]) {
	api := httpapi.New(harness.StartInMemory(t, 1).Nodes[0], httpapi.Config{})
	var status atomic.Pointer[dbft.Status]
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/v1/status" {
			_ = json.NewEncoder(w).Encode(remote.FromStatus(*status.Load()))
		} else {
			api.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(server.Close)
	return server, &status
}

func testTransfer(t *testing.T, b *browser) {
	server, status := serveStatus(t)
	members := []dbft.MemberStatus{{Faults: map[string]uint64{}}, {Linked: true, WrongClock: -5 * time.Second, Faults: map[string]uint64{}}}
	status.Store(&dbft.Status{
		Members: members, Height: 1200, Applied: 1190, FirstHeight: 1001, SnapshotHeight: 1024, CatchingUp: true,
		Waiting: "fetching a snapshot", Transfer: &dbft.Transfer{Height: 9000, Received: 512 << 20, Size: 2 << 30},
	})
	b.open(server.URL)
	b.awaitText("#figures", `Applied\n1,190\n10 behind, snapshot at 1,024\nBlocks kept\n200\n1,001 to 1,200`)
	b.awaitText("#transfer", "height 9,000: 512 MiB of 2 GiB")
	b.awaitText("#members", "clock 5 s behind")
	b.await(`document.querySelector("progress").value == 0.25`)
	b.screenshot("transfer")

	status.Store(&dbft.Status{Members: members, Height: 9000, Applied: 9000, FirstHeight: 9001, Ready: true})
	b.awaitText("#verdict", "^Degraded.*a wrong clock at member 1")
	b.awaitText("#figures", `Blocks kept\n0\nnone`)
	b.await(`!document.querySelector("#transfer").checkVisibility()`)
}

func testAlarms(t *testing.T, b *browser) {
	server, status := serveStatus(t)
	alone := []dbft.MemberStatus{{Faults: map[string]uint64{}}}
	stuck := dbft.Alarm{Kind: "disk-stuck", Text: "a write has not returned for 12s; check the disk"}
	damaged := dbft.Alarm{Kind: "damaged-blocks", Text: "3 blocks are damaged in " + markup}

	status.Store(&dbft.Status{Members: alone, Waiting: stuck.Text, Alarms: []dbft.Alarm{stuck, damaged}})
	b.open(server.URL)
	b.awaitText("#verdict", "^Stalled.*disk-stuck")
	b.awaitText("#alarms", "^disk-stuck A write has not.*\\ndamaged-blocks.*"+regexp.QuoteMeta(markup))
	b.screenshot("alarms")

	status.Store(&dbft.Status{Members: alone, Ready: true, Alarms: []dbft.Alarm{damaged}, Panics: 2})
	b.awaitText("#verdict", "^Degraded.*damaged-blocks.*panics of callbacks: 2")

	status.Store(&dbft.Status{Members: alone, Ready: true})
	b.awaitText("#verdict", "^Healthy")
	b.await(`!document.querySelector("#alarms li")`)
}

func testBatches(t *testing.T, b *browser) {
	_, server := serve(t, httpapi.Config{})
	b.open(server.URL)
	b.awaitText("#blocks", "No blocks yet")
	if got := b.eval(`import("./tables.js").then(({showBlocks}) => {
		const batches = [{proposer: 0, txs: 2}, {proposer: 0, txs: 3}];
		showBlocks({height: 1, peers: [{member: 0}]}, [{height: 1, hash: "", tx_count: 5, bytes: 5, txs: [], batches}]);
		return document.querySelector("#blocks .accepted").title;
	})`); got != "5 through member 0" {
		t.Error(got)
	}
}

func testStall(t *testing.T, b *browser) {
	cluster, server := serve(t, httpapi.Config{}, harness.Durable(t))
	b.open(server.URL)
	b.awaitText("#verdict", "^Healthy")
	b.awaitText("#blocks", "No blocks yet")

	cluster.Stop(3)
	b.awaitText("#verdict", "^Degraded.*no link to member 3")

	cluster.Stop(2)
	_, err := cluster.Nodes[0].Enqueue(t.Context(), dbft.Tx{Data: []byte("held up")})
	must(t, err)
	b.awaitText("#verdict", "^Stalled.*waiting for members 2, 3")
	b.awaitText("#figures", `\n1 tx\n[^]*2 of 4`)
	b.awaitText("#members", `this node.*\n1.*up.*\n2.*down\n[^]*session ended[^]*\n3.*down`)
	b.screenshot("stalled")

	cluster.Start(2)
	b.awaitText("#blocks", "held up")

	cluster.Stop(0)
	b.awaitText("#verdict", "^Stopped")
	server.Close()
	b.awaitText("#verdict", "^Unreachable")
	b.screenshot("unreachable")
}

func testStuckHeight(t *testing.T, b *browser) {
	var hushed atomic.Bool
	cluster, server := serve(t, httpapi.Config{}, func(i int, cfg *dbft.Config) {
		cfg.Network = harness.Interceptor{Network: cfg.Network, OnSend: func(int, wire.Message) bool { return i >= 2 && hushed.Load() }}
	})
	b.open(server.URL)
	b.awaitText("#verdict", "^Healthy")
	hushed.Store(true)
	_, err := cluster.Nodes[0].Enqueue(t.Context(), dbft.Tx{Data: []byte("held up")})
	must(t, err)
	b.awaitText("#verdict", "^Stalled.*Height 1 has been open.*waiting for votes from members 2, 3")
	b.await(`document.querySelectorAll("#open .row:nth-child(2) .unheard").length == 4`)
	b.screenshot("stuck")

	// Later rounds pass too fast to catch in a real cluster.
	got := b.eval(`import("./tables.js").then(({showOpenHeights}) => {
		showOpenHeights({peers: [{}, {}, {}], open: [{height: 7, instances: [
			{delivered: true, round: 3}, {round: 1, decided: true, accepted: true}, {round: 2, decided: true}]}]});
		return [...document.querySelectorAll("#open .row:last-child .cell")].map(e => e.classList[1] + " " + e.innerText).join();
	})`)
	if want := "voting r3,accepted r1,rejected r2"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func testRates(t *testing.T, b *browser) {
	_, server := serve(t, httpapi.Config{})
	ctx, stop := context.WithCancel(t.Context())
	var client sync.WaitGroup
	defer client.Wait()
	defer stop()
	client.Go(func() {
		for i := 0; ctx.Err() == nil; i++ {
			post := httptest.NewRequestWithContext(ctx, http.MethodPost, server.URL+"/v1/tx", strings.NewReader(fmt.Sprint("payment ", i)))
			server.Config.Handler.ServeHTTP(httptest.NewRecorder(), post)
		}
	})
	b.open(server.URL)
	b.awaitText("#figures", `Throughput\n[1-9][\d,]* tx/s[^]*Latency\n[\d.]+ m?s`)
	b.await(`document.querySelector("#throughput .curve") && document.querySelector("#latency .curve")`)
	b.await(`document.querySelectorAll("#blocks tr").length == 8`)
}

func testSeries(t *testing.T, b *browser) {
	_, server := serve(t, httpapi.Config{})
	b.open(server.URL)
	b.awaitText("#identity", "member 0")
	got := b.eval(`import("./series.js").then(({Series}) => {
		const series = new Series();
		const add = (at, txs, height, count, sum_ms) => series.add(at, {txs, height, latency: {count, sum_ms}});
		add(0, 0, 0, 0, 0);             // forgotten by the end
		add(120000, 0, 0, 0, 0);        // idle
		add(122000, 100, 4, 10, 50);
		add(123000, 7, 1, 0, 0);        // restarted without its data
		series.interrupt();
		add(124000, 900, 9, 1, 1);
		return series.samples.map(s => [s.txRate, s.blockRate, s.latencyMs].join("/")).join(" ");
	})`)
	if want := "0/0/ 50/2/5 // //"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func testFaults(t *testing.T, b *browser) {
	cluster := harness.New(t, testbed.Config{N: 4, Faulty: 1, Behavior: string(faulty.Equivocate)}, testbed.Hooks{}).Start(0, 1, 2, 3)
	cluster.AwaitStatus(3, "member 0 is caught", func(st dbft.Status) bool {
		cluster.Commit(3, "tx")
		return len(st.Members[0].Faults) > 0
	})
	b.open(serveNode(t, cluster.Nodes[3], httpapi.Config{}).URL)
	b.awaitText("#verdict", "^Degraded.*misbehaviour seen from member 0")
	b.awaitText("#members tr:first-child", ` × \d`)
	b.screenshot("faults")
}

func testToken(t *testing.T, b *browser) {
	cluster, server := serve(t, httpapi.Config{Token: "open sesame"})
	cluster.Commit(0, "secret")
	b.open(server.URL)
	b.awaitText("#verdict", "wants its API token")
	b.screenshot("locked")
	for _, wrong := range []string{"guess", "not “Latin-1”"} {
		b.await(`document.activeElement.id == "token" && document.activeElement.checkVisibility()`)
		b.enter(wrong)
		b.awaitText("#verdict", "refused that token")
	}
	b.awaitText("#login", "Token")
	b.enter("open sesame")
	b.awaitText("#blocks", "secret")

	b.open("about:blank")
	b.open(server.URL)
	b.awaitText("#blocks", "secret") // the tab remembers it
}
