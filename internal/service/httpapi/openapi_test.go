package httpapi

import (
	"io/fs"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

type openAPIFile struct {
	Paths map[string]map[string]struct {
		Security  *[]struct{}
		Responses map[string]struct{ Content map[string]struct{} }
	}
	Components struct {
		Responses map[string]struct{}
		Schemas   map[string]struct{ Properties map[string]struct{} }
	}
}

func TestOpenAPIDescribesTheRoutes(t *testing.T) {
	s := startServer(t, serverOptions{})
	file := decode[openAPIFile](t, s.do("GET /openapi.json", ""))
	for _, route := range s.api.routes() {
		path, method := strings.TrimSuffix(route.path, "{$}"), strings.ToLower(route.method)
		operation, ok := file.Paths[path][method]
		if !ok {
			t.Errorf("%s %s is not described", method, path)
			continue
		}
		delete(file.Paths[path], method)
		if open := operation.Security != nil; open != (route.access == anyone) {
			t.Errorf("%s: described as needing no token: %v", path, open)
		}
		got := s.do(route.method+" "+strings.Replace(path, "{height}", "1", 1), "tx")
		mediaType, _, _ := strings.Cut(got.header.Get("Content-Type"), ";")
		if _, ok := operation.Responses["200"].Content[mediaType]; !ok || got.status != http.StatusOK {
			t.Errorf("%s answers %d with %s", path, got.status, mediaType)
		}
	}
	for path, left := range file.Paths {
		if len(left) > 0 {
			t.Errorf("%s is described and not served", path)
		}
	}
}

func TestOpenAPIDescribesTheJSON(t *testing.T) {
	file := decode[openAPIFile](t, answer{status: http.StatusOK, body: string(openAPI)})
	var check func(reflect.Type)
	check = func(typ reflect.Type) {
		if typ.Kind() == reflect.Slice || typ.Kind() == reflect.Pointer {
			check(typ.Elem())
		}
		if typ.Kind() != reflect.Struct || typ == reflect.TypeFor[time.Time]() {
			return
		}
		var names []string
		for _, field := range reflect.VisibleFields(typ) {
			if field.Anonymous {
				continue
			}
			name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
			names = append(names, name)
			check(field.Type)
		}
		slices.Sort(names)
		if described := slices.Sorted(maps.Keys(file.Components.Schemas[typ.Name()].Properties)); !slices.Equal(described, names) {
			t.Errorf("%s has %v, and is described with %v", typ.Name(), names, described)
		}
	}
	check(reflect.TypeFor[remote.Tx]())
	check(reflect.TypeFor[remote.Receipts]())
	check(reflect.TypeFor[remote.Block]())
	check(reflect.TypeFor[remote.Status]())
	check(reflect.TypeFor[remote.Membership]())
	check(reflect.TypeFor[remote.Barrier]())
	check(reflect.TypeFor[remote.Error]())

	for _, ref := range regexp.MustCompile(`#/components/\w+/(\w+)`).FindAllStringSubmatch(string(openAPI), -1) {
		_, isSchema := file.Components.Schemas[ref[1]]
		if _, isResponse := file.Components.Responses[ref[1]]; !isSchema && !isResponse {
			t.Errorf("%s leads nowhere", ref[0])
		}
	}
}

func TestMetricsFollowTheConventions(t *testing.T) {
	s := startServer(t, serverOptions{})
	s.do("POST /v1/tx", "tx")
	s.awaitMetric(`dbft_http_requests_total{code="200",route="POST /v1/tx"} 1`)
	s.awaitMetric("dbft_http_receipt_duration_seconds_count 1")
	s.awaitMetric("dbft_transactions_total 1")
	if problems, err := promlint.New(strings.NewReader(s.do("GET /metrics", "").body)).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("%v, %v", problems, err)
	}
}

func TestEveryFileIsServedUnderThePolicy(t *testing.T) {
	files, err := fs.Glob(os.DirFS("dashboard"), "*")
	must(t, err)
	if len(files) == 0 {
		t.Fatal("no files")
	}
	for _, name := range files {
		answer := httptest.NewRecorder()
		must(t, serveDashboard(answer, httptest.NewRequest(http.MethodGet, "/"+strings.TrimSuffix(name, "index.html"), nil)))
		policy := answer.Header().Get("Content-Security-Policy")
		if answer.Code != http.StatusOK || !strings.HasPrefix(policy, "default-src 'none'") || strings.Contains(policy, "unsafe") {
			t.Errorf("%s: status %d, policy %q", name, answer.Code, policy)
		}
		// The name of SVG's namespace looks like an address, and is never fetched.
		if strings.Contains(strings.ReplaceAll(answer.Body.String(), "http://www.w3.org/2000/svg", ""), "://") {
			t.Errorf("%s refers to something outside the node", name)
		}
	}
}
