package latency_test

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/dbft/dbft/internal/lab/latency"
)

const ms = time.Millisecond

func TestSpreadsheetFormsGiveTheSameMatrix(t *testing.T) {
	const clean = "one-way ms,paris,new york\nparis,0,40.5\nnew york,41,0\n"
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(clean, ",", "\t"))
	if err != nil {
		t.Fatal(err)
	}
	want := [][]time.Duration{{0, 40500 * time.Microsecond}, {41 * ms, 0}}
	for name, saved := range map[string]string{
		"clean":             clean,
		"mark and CRLF":     "\ufeff" + strings.ReplaceAll(clean, "\n", "\r\n"),
		"CR":                strings.ReplaceAll(clean, "\n", "\r"),
		"UTF-16 with tabs":  wide,
		"decimal commas":    "sep=;\n;paris;new york\nparis;0;40,5\nnew york;41;0",
		"quoted":            `"","paris","new york"` + "\n" + `"paris","0","40,5"` + "\n" + `"new york","41","0"`,
		"title and margins": "Delays,,,,\n,,,,\n,,paris,new york,\n,paris,0,40.5,\n\n,new york,41,0,\n,,,,\n",
		"typed by hand":     "# measured\nsite, Paris, New York\nparis, -, 40.5 ms\nnew york, 41\u00a0ms,\n",
		"rows reordered":    ",paris,new york\nnew york,41,0\nparis,0,4.05E+01\n",
		"round trips":       "RTT (ms),paris,new york\nparis,0,81\nnew york,82,0\n",
		"lookalike names":   ",zürich,new york\nzu\u0308rich,0,40.5\nnew\u00a0york,41,0\n",
		"spacer column":     "site,,paris,new york\nparis,,0,40.5\nnew york,,41,0\n",
		"no names":          "0,40.5\n41,0\n",
		"no names, hollow":  ",40.5\n41,\n",
		"names on top only": "paris,new york\n0,40.5\n41,0\n",
		"numbered sites":    ",0,1\n0,0,40.5\n1,41,0\n",
	} {
		if m, err := latency.Parse("m.csv", strings.NewReader(saved)); err != nil || !reflect.DeepEqual(m.OneWay, want) {
			t.Errorf("%s: %v, %v", name, m.OneWay, err)
		}
	}
}

func TestBadTableIsRefusedWithItsCause(t *testing.T) {
	for saved, want := range map[string]string{
		"":                              "m.csv: no delays",
		"PK\x03\x04":                    "save the sheet as CSV",
		",a,b\na,0,x\nb,1,0":            `m.csv: line 2, from a to b: "x" is not a delay`,
		",a,b\na,0,-3\nb,1,0":           `"-3" is not a delay`,
		",a,b\na,0,NaN\nb,1,0":          `"NaN" is not a delay`,
		",a,b\na,0,1\nb,,0":             `line 3, from b to a: "" is not a delay`,
		",a,b\na,0,1e9\nb,1,0":          "over the limit",
		";a;b\na;0;1,234\nb;1;0":        `"1,234" is ambiguous`,
		";a;b\na;0;1.234\nb;1,5;0":      `"1.234" is ambiguous`,
		",a,b\na,0,1\nc,1,0":            `line 3: "c" is not among the sites`,
		",a,b\na,0,1\na,1,0":            `"a" already has a row`,
		",a,b\na,0,1":                   `"b" has a column but no row`,
		",a,a\na,0,1\na,1,0":            "a name of its own",
		"0,1,2\n1,0,2":                  "2 rows of delays for 3 columns",
		"x a b\na 0 1\nb 1 0":           "separate the columns",
		",a,b\na,\"0,1\nb,1,0":          "line 2",
		"1" + strings.Repeat(",1", 600): "limit of 512 sites",
		strings.Repeat("1", 5<<20):      "limit of 4 MiB",
	} {
		if _, err := latency.Parse("m.csv", strings.NewReader(saved)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %v, want %q", saved, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(",a,b\na,0,1\nb,1,0")
	f.Add("title\n;1;2\n1;;2,5\n2;3;")
	f.Fuzz(func(t *testing.T, saved string) {
		m, err := latency.Parse("m.csv", strings.NewReader(saved))
		if err == nil && (len(m.Sites) == 0 || len(m.OneWay) != len(m.Sites) || m.Max() > latency.MaxDelay) {
			t.Errorf("accepted %+v", m)
		}
	})
}

func TestBuiltins(t *testing.T) {
	for name, sites := range map[string]int{latency.OneDC: 1, latency.FiveDC: 5, latency.FourteenRegions: 14} {
		m, err := latency.Load(name)
		if err != nil || len(m.Sites) != sites {
			t.Fatalf("%s: %d sites, %v", name, len(m.Sites), err)
		}
		for a := range 2 * sites {
			for b := range 2 * sites {
				if d := m.Delay(a, b); d != m.Delay(b, a) || (d == 0) != (a == b) {
					t.Errorf("%s: %v from node %d to %d, and %v back", name, d, a, b, m.Delay(b, a))
				}
			}
		}
	}
	if _, err := latency.Load("six-dc"); err == nil || !strings.Contains(err.Error(), latency.FiveDC) {
		t.Errorf("an unknown name gave %v", err)
	}
}

func TestFiveDCSpansThePapersPings(t *testing.T) {
	m, err := latency.Load(latency.FiveDC)
	if err != nil {
		t.Fatal(err)
	}
	const inAmerica = 3
	ranges := map[bool][2]time.Duration{true: {time.Hour, 0}, false: {time.Hour, 0}}
	for a := range m.Sites {
		for b := range a {
			within, ping := (a < inAmerica) == (b < inAmerica), 2*m.Delay(a, b)
			ranges[within] = [2]time.Duration{min(ranges[within][0], ping), max(ranges[within][1], ping)}
		}
	}
	if ranges[true] != [2]time.Duration{22 * ms, 71 * ms} || ranges[false] != [2]time.Duration{91 * ms, 164 * ms} {
		t.Errorf("pings of %v within a continent and %v across", ranges[true], ranges[false])
	}
}
