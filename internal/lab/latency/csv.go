package latency

import (
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/text/unicode/norm"
)

var (
	// A delay is a number with a decimal point or comma, and perhaps its unit.
	delayForm = regexp.MustCompile(`(?i)^(\+?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)[\s\p{Zs}]*(?:ms)?$`)
	// 1,234 is either a little over one or a little over a thousand.
	groupedForm   = regexp.MustCompile(`^\+?[1-9]\d{0,2}[.,]\d{3}$`)
	roundTripForm = regexp.MustCompile(`(?i)(^|[^a-z])(pings?|rtts?|round.?trips?)($|[^a-z])`)
)

// Parse reads a square table of one-way delays in milliseconds, a row for each
// sending site and a column for each receiving one:
//
//	one-way ms, paris, tokyo
//	paris,      0.25,  110
//	tokyo,      110,   0.25
//
// If the corner says "ping", "rtt" or "round trip", the figures are halved. The
// names may be left out, and an empty cell on the diagonal is zero. The table may
// be saved in any of the ways that spreadsheets do. Errors name the file and line.
func Parse(name string, r io.Reader) (Matrix, error) {
	rows, err := readTable(r)
	if err != nil {
		return Matrix{}, fmt.Errorf("%s: %w", name, err)
	}
	m, err := fromTable(rows)
	if err != nil {
		return Matrix{}, fmt.Errorf("%s: %w", name, err)
	}
	m.Name = name
	return m, nil
}

func fromTable(rows []row) (Matrix, error) {
	if len(rows) == 0 {
		return Matrix{}, errors.New("no delays: want a square table of milliseconds, with a row and a column for each site")
	}
	t := squareTable{rows: rows}
	if err := t.takeNames(); err != nil {
		return Matrix{}, err
	}
	if len(t.rows) != len(t.sites) {
		return Matrix{}, fmt.Errorf("%d rows of delays for %d columns: want a row and a column for each site", len(t.rows), len(t.sites))
	}
	m := Matrix{Sites: t.sites}
	for from, r := range t.rows {
		delays := make([]time.Duration, len(t.sites))
		for to, cell := range r.cells {
			if from == to && (cell == "" || cell == "-") {
				continue
			}
			delay, err := t.parseDelay(cell)
			if err != nil {
				return Matrix{}, fmt.Errorf("line %d, from %s to %s: %w", r.line, t.sites[from], t.sites[to], err)
			}
			delays[to] = delay
		}
		m.OneWay = append(m.OneWay, delays)
	}
	return m, nil
}

// squareTable is a table on its way to a Matrix.
type squareTable struct {
	rows       []row
	sites      []string
	roundTrips bool
}

// takeNames moves the sites' names out of the rows, which it puts in the order
// of the columns. Sites without names get numbers.
func (t *squareTable) takeNames() error {
	header, body := t.rows[0], t.rows[1:]
	switch corner := header.cells[0]; {
	case !slices.ContainsFunc(header.cells[1:], func(cell string) bool { return !isDelay(cell) }) &&
		isDelay(corner) && (corner != "" || !repeatsDownwards(t.rows)):
		for i := range header.cells {
			t.sites = append(t.sites, "site "+strconv.Itoa(i))
		}
		return nil
	case len(body) == len(header.cells) && isDelay(body[0].cells[0]):
		t.sites, t.rows = header.cells, body
		return nil
	default:
		t.roundTrips = roundTripForm.MatchString(corner)
		t.sites, t.rows = header.cells[1:], make([]row, len(header.cells)-1)
		return t.placeRows(header, body)
	}
}

// repeatsDownwards reports whether the first column repeats the first row without
// being the edge of a matrix with an empty diagonal: the sites' names are numbers.
func repeatsDownwards(rows []row) bool {
	for i, r := range rows[1:] {
		if i+1 >= len(r.cells) || r.cells[0] != rows[0].cells[i+1] {
			return false
		}
		if r.cells[0] != strconv.Itoa(i) && r.cells[0] != strconv.Itoa(i+1) {
			return false
		}
	}
	return len(rows) > 2
}

func (t *squareTable) placeRows(header row, body []row) error {
	if len(t.sites) == 0 {
		return fmt.Errorf("line %d: %q is not a list of sites: separate the columns by commas, semicolons or tabs", header.line, header.cells[0])
	}
	column := make(map[string]int)
	for i, site := range t.sites {
		if _, seen := column[siteKey(site)]; seen || site == "" {
			return fmt.Errorf("line %d: column %d is headed %q: give each site a name of its own", header.line, i+2, site)
		}
		column[siteKey(site)] = i
	}
	for _, r := range body {
		i, ok := column[siteKey(r.cells[0])]
		if !ok {
			return fmt.Errorf("line %d: %q is not among the sites named on line %d: start each row with its site's name", r.line, r.cells[0], header.line)
		}
		if t.rows[i].cells != nil {
			return fmt.Errorf("line %d: %q already has a row, on line %d", r.line, r.cells[0], t.rows[i].line)
		}
		t.rows[i] = row{line: r.line, cells: r.cells[1:]}
	}
	if i := slices.IndexFunc(t.rows, func(r row) bool { return r.cells == nil }); i >= 0 {
		return fmt.Errorf("line %d: the site %q has a column but no row: add the row or remove the column", header.line, t.sites[i])
	}
	return nil
}

// siteKey is the same for two spellings of a name that look alike.
func siteKey(name string) string { return strings.ToLower(norm.NFKC.String(name)) }

// isDelay reports whether a cell is a figure or stands for none, as opposed to a name.
func isDelay(cell string) bool {
	cell = strings.TrimPrefix(cell, "-")
	return cell == "" || delayForm.MatchString(cell)
}

func (t *squareTable) parseDelay(cell string) (time.Duration, error) {
	match := delayForm.FindStringSubmatch(cell)
	if match == nil {
		return 0, fmt.Errorf("%q is not a delay: want milliseconds, zero or more, such as 12.5", cell)
	}
	number := match[1]
	if groupedForm.MatchString(number) && t.mayGroup(number) {
		return 0, fmt.Errorf("%q is ambiguous: write it without a thousands separator, or with other than three decimals", cell)
	}
	ms, err := strconv.ParseFloat(strings.Replace(number, ",", ".", 1), 64)
	if t.roundTrips {
		ms /= 2
	}
	if err != nil || ms > float64(MaxDelay.Milliseconds()) {
		return 0, fmt.Errorf("%q is over the limit of %d ms one way", cell, MaxDelay.Milliseconds())
	}
	return time.Duration(ms*float64(time.Millisecond) + 0.5), nil
}

// mayGroup reports whether the separator in number might mark thousands. A point
// is taken as decimal unless the table also has commas in its figures.
func (t *squareTable) mayGroup(number string) bool {
	return strings.Contains(number, ",") || slices.ContainsFunc(t.rows, func(r row) bool {
		return slices.ContainsFunc(r.cells, func(cell string) bool { return strings.Contains(cell, ",") })
	})
}
