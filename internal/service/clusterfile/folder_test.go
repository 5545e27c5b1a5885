package clusterfile

import (
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/dbft/dbft"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newNodeDir(t *testing.T) string {
	dir := t.TempDir()
	_, err := CreateCluster(dir, "test", 2, 9000, "")
	must(t, err)
	return NodeDir(dir, 1)
}

func TestSettingsOfFormat1(t *testing.T) {
	in := func(name string) string { return filepath.Join("testdata", "v1", name) }
	want := Settings{":7400", "[::]:8443", in("token"), in("tls/cert.pem"), in("tls/key.pem"), 8 << 20, true, ""}
	if got, err := loadSettings(in(SettingsName)); got != want || err != nil {
		t.Errorf("%+v, %v", got, err)
	}
}

func TestEverySettingInTheTemplateWorks(t *testing.T) {
	path := filepath.Join(t.TempDir(), SettingsName)
	must(t, WriteNew(path, regexp.MustCompile(`(?m)^# (\w+ = )`).ReplaceAllString(settingsTemplate, "$1"), 0o600))
	s, err := loadSettings(path)
	if err != nil || s.Listen == "" || s.HTTP == "" || s.TokenFile == "" || s.TLSCert == "" || s.TLSKey == "" || s.PoolSize == 0 || !s.Pprof {
		t.Errorf("%+v, %v", s, err)
	}
}

func TestDefaultAddresses(t *testing.T) {
	for address, listen := range map[string]string{
		"192.0.2.7:9":     "192.0.2.7:9",
		"[2001:db8::1]:9": "[2001:db8::1]:9",
		"localhost:9":     "localhost:9",
		"acme.example:9":  ":9",
	} {
		n := Node{Cluster: &Cluster{Members: []Member{{Member: dbft.Member{Address: address}}}}}
		if n.fillAddresses(); n.Settings.Listen != listen || n.Settings.HTTP != "127.0.0.1:9" {
			t.Errorf("%s: %+v", address, n.Settings)
		}
	}
}

func TestSecretsArePrivate(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows has no file modes")
	}
	dir := newNodeDir(t)
	for _, name := range []string{KeyName, TokenName} {
		if info, err := os.Stat(filepath.Join(dir, name)); err != nil || info.Mode().Perm() != 0o600 {
			t.Errorf("%s: %v, %v", name, info, err)
		}
	}
	must(t, os.Chmod(filepath.Join(dir, KeyName), 0o644))
	if _, err := LoadNode(dir); err == nil || !strings.Contains(err.Error(), "chmod 600") {
		t.Errorf("a key that all can read: %v", err)
	}
}

func TestMistakesInAFolder(t *testing.T) {
	for _, c := range []struct{ file, content, says string }{
		{KeyName, "half-a-secret", "restore the file"},
		{KeyName, dbft.GenerateKey().Export(), "no member has this node's public key"},
		{SettingsName, "\nhtp = ':1'", `line 2: unknown key "htp"`},
		{SettingsName, "\n\nhttp = '8080'", "line 3: http: bad address"},
		{SettingsName, "pool_size = 5", "line 1: pool_size must be"},
		{SettingsName, "pprof = 'yes'", "line 1: wrong kind of value"},
	} {
		dir := newNodeDir(t)
		must(t, os.WriteFile(filepath.Join(dir, c.file), []byte(c.content), 0o600))
		_, err := LoadNode(dir)
		if err == nil || !strings.Contains(err.Error(), c.says) || c.file == KeyName && strings.Contains(err.Error(), c.content) {
			t.Errorf("%s with %q: %v", c.file, c.content, err)
		}
	}
}

func TestAShortTokenIsRefused(t *testing.T) {
	for _, token := range []string{"", "\n", "secret", "two words that are long enough"} {
		path := filepath.Join(t.TempDir(), TokenName)
		must(t, WriteNew(path, token, 0o600))
		if _, err := ReadToken(path); err == nil {
			t.Errorf("%q passes for a token", token)
		}
	}
}
