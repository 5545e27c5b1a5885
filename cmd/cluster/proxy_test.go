//go:build unix

package main

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/internal/test/harness"
)

// startNginx serves a location block on a loopback port, and returns its URL.
func (s *deployment) startNginx(location string) string {
	program, err := exec.LookPath("nginx")
	if err != nil {
		if program, err = exec.LookPath("/usr/sbin/nginx"); err != nil {
			s.Skip("install nginx")
		}
	}
	dir, address := s.TempDir(), fmt.Sprint("127.0.0.1:", s.port+1)
	config := "daemon off; master_process off; pid nginx.pid; error_log stderr; events {} http { access_log off;\n"
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		config += fmt.Sprintf("%s_temp_path %[1]s;\n", kind)
	}
	config += fmt.Sprintf("server { listen %s;\n%s\n} }", address, strings.ReplaceAll(location, "http://127.0.0.1:7400", s.url(0)))
	harness.Must(s, os.WriteFile(filepath.Join(dir, "nginx.conf"), []byte(config), 0o600))
	harness.StartProcess(s, exec.Command(program, "-p", dir, "-c", "nginx.conf", "-e", "stderr"))
	harness.Eventually(s, "nginx listens", func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	return "http://" + address
}

func TestBehindNginx(t *testing.T) {
	t.Parallel()
	docs, err := os.ReadFile("../../docs/http.md")
	harness.Must(t, err)
	for name, c := range map[string]struct {
		location, path string
		takesLargest   bool
	}{
		"as documented": {string(regexp.MustCompile("(?s)```nginx(.*?)```").FindSubmatch(docs)[1]), "/dbft", true},
		"by default":    {location: "location / { proxy_pass http://127.0.0.1:7400; }"},
		"kept alive":    {location: `location / { proxy_pass http://127.0.0.1:7400; proxy_http_version 1.1; proxy_set_header Connection ""; }`},
	} {
		t.Run(name, func(t *testing.T) {
			s := newService(t)
			url := s.startNginx(c.location) + c.path
			s.initAlone()
			s.edit(filepath.Join(s.nodeDir(0), clusterfile.SettingsName), "# token_file =", "token_file =")
			s.startNodes(0)
			through := func(args ...string) []string {
				return append(args, "--node", url, "--token-file", filepath.Join(s.nodeDir(0), clusterfile.TokenName))
			}

			follower := s.start(through("log", "--follow")...)
			for _, line := range []string{"first\n", "second\n"} { // far too little to fill a buffer
				s.feed(line, through("submit")...)
				follower.AwaitOutput(line)
			}
			follower.Interrupt()

			var lines strings.Builder
			for i := range 4000 {
				fmt.Fprintf(&lines, "%01000d\n", i)
			}
			s.feed(lines.String(), through("submit")...)
			if s.run(through("log")...) != "first\nsecond\n"+lines.String() {
				t.Error("the log differs")
			}

			largest := filepath.Join(s.dir, "largest")
			harness.Must(s, os.WriteFile(largest, []byte(strings.Repeat("x", 1<<20)), 0o600))
			if c.takesLargest {
				s.run(through("submit", largest)...)
			} else {
				s.fails(exitUsage, "client_max_body_size", through("submit", largest)...)
			}
		})
	}
}
