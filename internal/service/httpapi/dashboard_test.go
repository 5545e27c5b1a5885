package httpapi

import (
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
)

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
