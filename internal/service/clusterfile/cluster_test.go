package clusterfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/dbft/dbft"
)

// The files in testdata/v1 are as format 1 was released. Never change them.
const fixturePath = "testdata/v1/cluster.toml"

func fixtureCluster() *Cluster {
	member := func(name, address string, fill byte) Member {
		return Member{name, dbft.Member{Address: address, Key: dbft.PublicKey(bytes.Repeat([]byte{fill}, 32))}}
	}
	return &Cluster{Name: "clearing", MaxTxSize: 65536, Pipeline: 4, KeyHorizon: 5000, Members: []Member{
		member("acme", "dbft.acme.example:7400", 0x1a), member("bolt", "192.0.2.7:7400", 0x2a),
		member("Zürich", "[2001:db8::1]:7400", 0x3a), member("dune", "localhost:7403", 0x4a),
	}}
}

func fixtureText(t testing.TB) string {
	content, err := os.ReadFile(fixturePath)
	must(t, err)
	return strings.ReplaceAll(string(content), "\r\n", "\n")
}

func loadText(t *testing.T, content string) (*Cluster, error) {
	path := filepath.Join(t.TempDir(), ClusterName)
	must(t, os.WriteFile(path, []byte(content), 0o600))
	return LoadCluster(path)
}

func inUTF16(order binary.AppendByteOrder, text string) string {
	var encoded []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		encoded = order.AppendUint16(encoded, unit)
	}
	return string(encoded)
}

func TestFormat1IsReadHoweverItWasSaved(t *testing.T) {
	clean := fixtureText(t)
	crlf := strings.ReplaceAll(clean, "\n", "\r\n")
	for name, content := range map[string]string{
		"as released":         clean,
		"as written today":    fixtureCluster().String(),
		"BOM":                 "\ufeff" + clean,
		"BOM in each part":    strings.ReplaceAll(clean, "\n[[member]]", "\n\ufeff[[member]]"),
		"CRLF":                crlf,
		"CR":                  strings.ReplaceAll(clean, "\n", "\r"),
		"UTF-16LE":            inUTF16(binary.LittleEndian, "\ufeff"+crlf),
		"UTF-16BE":            inUTF16(binary.BigEndian, "\ufeff"+clean),
		"UTF-16, no mark":     inUTF16(binary.LittleEndian, clean),
		"CR, and a last LF":   strings.ReplaceAll(clean, "\n", "\r") + "\n",
		"CR CR LF":            strings.ReplaceAll(clean, "\n", "\r\r\n"),
		"an entry with CR":    strings.ReplaceAll(clean, "\n[[member]]\nname = \"bolt\"\n", "\n[[member]]\rname = \"bolt\"\r"),
		"CR between comments": strings.ReplaceAll(clean, "identity.\n", "identity.\r"),
		"capitals":            strings.NewReplacer("[[member]]", "[[Member]]", "max_tx_size", "Max_Tx_Size", `name = "bolt"`, `NAME = "bolt"`).Replace(clean),
		"upper-case key":      strings.ReplaceAll(clean, "1a", "1A"),
	} {
		if got, err := loadText(t, content); err != nil || !reflect.DeepEqual(got, fixtureCluster()) {
			t.Errorf("%s: %+v, %v", name, got, err)
		}
	}
}

func TestEntriesAloneAreAClusterFile(t *testing.T) {
	want := &Cluster{MaxTxSize: 1 << 20, Pipeline: 8, KeyHorizon: 100_000, Members: fixtureCluster().Members[:2]}
	want.Members[0].Name = `a "quoted" \ name`
	if got, err := loadText(t, want.Members[0].Entry()+want.Members[1].Entry()); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("%+v, %v", got, err)
	}
}

func TestMistakesAreNamedWithTheirLine(t *testing.T) {
	for _, c := range []struct {
		old, new string
		line     int
		says     string
	}{
		{"version = 1", "version = 2\nnovelty = true", 2, "format version 2"},
		{"version = 1", "version = 3\nnovelty = true", 2, "format version 3, and this program reads version 2"},
		{"pipeline = 4", "pipeline = 4\nfounders = 4", 9, "which has version = 2"},
		{`name = "bolt"`, "number = 1", 20, "which has version = 2"},
		{"version = 1", "version = 0", 2, "no format version 0"},
		{"pipeline", "pipelin", 8, `unknown key "pipelin"`},
		{"pipeline = 4", "pipeline = 0", 8, "1 to 64"},
		{"pipeline = 4", `pipeline = "4"`, 8, "wrong kind of value"},
		{"pipeline = 4", "pipeline = 4\npipeline = 5", 9, "already"},
		{"pipeline = 4", "pipeline = 4\nPipeline = 5", 9, `"Pipeline" differs only in case from "pipeline" on line 8`},
		{"pipeline = 4", "'PIPELINE' = 5\npipeline = 4", 9, "only in case"},
		{"version = 1", "version = 2\nVersion = 1", 3, "only in case"},
		{`name = "bolt"`, "name = 'bolt'\nName = 'nut'", 21, "only in case"},
		{"[[member]]\nname = \"bolt\"", "[[Member]]\nname = \"bolt\"", 19, `from "member" on line 14`},
		{fixtureText(t), "member = [\n{name = 'a'},\n{Name = 'b', name = 'c'}]", 3, "only in case"},
		{"pipeline = 4", "pipeline = 4\nMember = []", 15, "only in case"},
		{"pipeline = 4", "# was:\rpipeline = 5", 8, "lone carriage return"},
		{`name = "clearing"`, "name = '#' # a\r\r # b\r\tPipeline = 5", 6, "lone carriage return"},
		{fixtureText(t), fixtureText(t) + inUTF16(binary.LittleEndian, "\ufeff"+fixtureCluster().Members[0].Entry()), 33, "encoding changes"},
		{fixtureText(t), inUTF16(binary.LittleEndian, "\ufeff"+fixtureText(t)+"# last") + fixtureCluster().Members[0].Entry(), 33, "encoding changes"},
		{"65536", "99999999", 7, "max_tx_size must be"},
		{`"clearing"`, `“clearing”`, 6, "typographic quotes"},
		{`"clearing"`, `"clearing`, 6, "clearing"},
		{"Zürich", "Z\xfcrich", 25, "save the file as UTF-8"},
		{`"bolt"`, `"\u001b[2J"`, 20, "printable"},
		{`name = "bolt"`, `title = "bolt"`, 20, `unknown key "title"`},
		{`name = "bolt"`, `pipeline = 3`, 20, "above the first [[member]]"},
		{"[[member]]\nname = \"bolt\"", "[[members]]\nname = \"bolt\"", 19, `unknown key "members"`},
		{`"dune"`, `"bolt"`, 30, "same name as member 1 on line 20"},
		{strings.Repeat("4a", 32), strings.Repeat("1a", 32), 32, "same key as member 0 on line 17"},
		{"localhost:7403", "[2001:DB8:0::1]:7400", 31, "same address as member 2 on line 26"},
		{strings.Repeat("2a", 32), "2a2a", 22, "member 1 needs a key"},
		{`key = "` + strings.Repeat("2a", 32) + `"`, "", 19, "member 1 needs a key"},
		{"192.0.2.7:7400", "192.0.2.7", 21, "write host:port"},
		{"192.0.2.7:7400", "192.0.2.7:70000", 21, "1 to 65535"},
		{"192.0.2.7:7400", "192.0.2.777:7400", 21, "neither an IP address nor a host name"},
		{"192.0.2.7:7400", "0.0.0.0:7400", 21, "name the host"},
		{"192.0.2.7:7400", "http://bolt:7400", 21, "bad address"},
		{"[2001:db8::1]:7400", "2001:db8::1:7400", 26, "[2001:db8::1]:7400"},
		{"5000", "0", 9, "key_horizon must be"},
		{fixtureText(t), "", 0, "no [[member]]"},
	} {
		_, err := loadText(t, strings.Replace(fixtureText(t), c.old, c.new, 1))
		if mistake, ok := errors.AsType[*Error](err); !ok || mistake.Line != c.line || !strings.Contains(err.Error(), c.says) {
			t.Errorf("%q: got %v, want line %d and %q", c.new, err, c.line, c.says)
		}
	}
}

func TestTheRangesAreTheLibrarys(t *testing.T) {
	key := dbft.GenerateKey()
	for _, c := range []struct {
		maxTxSize, pipeline, keyHorizon int
		ok                              bool
	}{{maxTxSizeLimit, maxPipeline, maxKeyHorizon, true}, {maxTxSizeLimit + 1, 1, 1, false}, {1, maxPipeline + 1, 1, false}, {1, 1, maxKeyHorizon + 1, false}} {
		cfg := dbft.Config{Members: []dbft.Member{{Key: key.Public()}}, Key: key, Dir: t.TempDir(), MaxTxSize: c.maxTxSize, Pipeline: c.pipeline, KeyHorizon: c.keyHorizon}
		if err := dbft.CreateData(cfg); (err == nil) != c.ok {
			t.Errorf("%+v: %v", c, err)
		}
	}
}

func TestDifferenceNamesWhatMakesAnotherCluster(t *testing.T) {
	for want, change := range map[string]func(*Cluster){
		"":                    func(c *Cluster) { c.Members[1].Address, c.Members[1].Name = "moved:1", "renamed" },
		"name is":             func(c *Cluster) { c.Name = "other" },
		"max_tx_size is":      func(c *Cluster) { c.MaxTxSize++ },
		"pipeline is 5":       func(c *Cluster) { c.Pipeline++ },
		"key_horizon is 5001": func(c *Cluster) { c.KeyHorizon++ },
		"there are 3 members": func(c *Cluster) { c.Members = c.Members[:3] },
		"the key of member 2": func(c *Cluster) { c.Members[2], c.Members[3] = c.Members[3], c.Members[2] },
	} {
		changed := fixtureCluster()
		change(changed)
		if got := changed.Difference(fixtureCluster()); !strings.HasPrefix(got, want) || want == "" && got != "" {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func FuzzLoadCluster(f *testing.F) {
	f.Add(fixtureText(f))
	f.Add("member = [{address = 'a:1', key = ''}]\n[x.y]\n\"\" = 1")
	f.Fuzz(func(t *testing.T, content string) {
		c, err := loadText(t, content)
		if err != nil {
			return
		}
		if again, err := loadText(t, c.String()); err != nil || !reflect.DeepEqual(again, c) {
			t.Errorf("written and read again: %+v, %v", again, err)
		}
	})
}
