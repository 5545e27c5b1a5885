package httpapi

import (
	"io"
	"log/slog"
	"net/http"
	"strings"
	"testing"

	"github.com/dbft/dbft/internal/test/harness"
)

func TestOwnRoutesHaveTheGuardsAndHideNothing(t *testing.T) {
	const token = "Authorization: Bearer " + testToken
	routes, log := http.NewServeMux(), new(harness.Output)
	routes.HandleFunc("GET /panic", func(http.ResponseWriter, *http.Request) { panic("a bug") })
	routes.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		if _, err := io.Copy(io.Discard, r.Body); err != nil {
			log.Write([]byte(err.Error())) //nolint:errcheck // it cannot fail
		}
		w.WriteHeader(http.StatusTeapot)
	})
	s := startServer(t, serverOptions{api: Config{Token: testToken, Routes: routes, Logger: slog.New(slog.NewTextHandler(log, nil))}})
	for _, c := range []struct {
		line    string
		headers []string
		want    int
	}{
		{"GET /mine", []string{token}, http.StatusTeapot},
		{"GET /mine", nil, http.StatusUnauthorized},
		{"POST /mine", []string{token, "Origin: http://elsewhere.example"}, http.StatusForbidden},
		{"GET /", nil, http.StatusOK},
		{"GET /main.js", nil, http.StatusOK},
		{"GET /v1/status", []string{token}, http.StatusOK},
	} {
		if got := s.do(c.line, "", c.headers...); got.status != c.want {
			t.Errorf("%s with %q: %d", c.line, c.headers, got.status)
		}
	}
	s.do("GET /panic", "", token)
	s.do("POST /mine", strings.Repeat("x", maxBulkBody(0)+1), token)
	for _, want := range []string{`route="GET /panic" panic="a bug"`, "body too large"} {
		eventually(t, want, func() bool { return strings.Contains(log.String(), want) })
	}
}

func TestOwnRoutesCanStreamAndNoPathBecomesALabel(t *testing.T) {
	routes := http.NewServeMux()
	routes.HandleFunc("/users/{id}/", func(w http.ResponseWriter, _ *http.Request) {
		if _, ok := w.(http.Flusher); !ok {
			w.WriteHeader(http.StatusNotImplemented)
		}
	})
	s := startServer(t, serverOptions{api: Config{Routes: routes}})
	s.client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	s.do("CONNECT /users/ann", "")
	if got := s.do("GET /users/ann/", ""); got.status != http.StatusOK {
		t.Errorf("no http.Flusher: %+v", got)
	}
	if strings.Contains(s.do("GET /metrics", "").body, "/users/ann") {
		t.Error("the metrics have a client's path")
	}
}
