package latency

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"unicode"

	"github.com/dbft/dbft/internal/text"
)

const (
	maxFileSize = 4 << 20
	maxSites    = 512
)

type row struct {
	line  int
	cells []string
}

// readTable returns the rectangle of trimmed cells in a CSV file, without the
// titles, comments, empty rows and empty columns.
func readTable(r io.Reader) ([]row, error) {
	data, err := io.ReadAll(io.LimitReader(text.NewReader(r), maxFileSize+1))
	switch {
	case err != nil:
		return nil, err
	case len(data) > maxFileSize:
		return nil, fmt.Errorf("the file is over the limit of %d MiB", maxFileSize>>20)
	case bytes.HasPrefix(data, []byte("PK\x03\x04")), bytes.HasPrefix(data, []byte("\xd0\xcf\x11\xe0")):
		return nil, errors.New("this is a workbook or an archive: save the sheet as CSV")
	}
	content := strings.NewReplacer("\r\n", "\n", "\r", "\n", "\x1a", "").Replace(string(data))

	// The separator is the first one that splits the last row. Commas come last,
	// because they may be decimal.
	var rows []row
	for _, separator := range "\t;|," {
		rows, err = split(content, separator)
		if err == nil && len(rows) > 0 && len(rows[len(rows)-1].cells) > 1 {
			break
		}
	}
	if err != nil {
		return nil, err
	}
	return crop(rows)
}

func split(content string, separator rune) ([]row, error) {
	reader := csv.NewReader(strings.NewReader(content))
	reader.Comma, reader.FieldsPerRecord = separator, -1
	reader.TrimLeadingSpace = separator != '\t'
	var rows []row
	for {
		cells, err := reader.Read()
		if errors.Is(err, io.EOF) {
			return rows, nil
		} else if err != nil {
			return nil, err
		}
		for i, cell := range cells {
			cells[i] = strings.TrimFunc(cell, func(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) })
		}
		isComment := strings.HasPrefix(cells[0], "#") || strings.HasPrefix(cells[0], "sep=")
		if filled(cells) > 0 && !isComment {
			line, _ := reader.FieldPos(0)
			rows = append(rows, row{line, cells})
		}
	}
}

// crop drops the titles above the table and the empty columns, and pads
// the rows to one width.
func crop(rows []row) ([]row, error) {
	if len(rows) == 0 {
		return nil, nil
	}
	// A title is a lone cell of words over a table that is wider.
	for len(rows) > 2 && filled(rows[0].cells) == 1 && filled(rows[len(rows)-1].cells) > 1 &&
		!isDelay(rows[0].cells[slices.IndexFunc(rows[0].cells, isFilled)]) {
		rows = rows[1:]
	}
	used := make(map[int]bool)
	for _, r := range rows {
		for column, cell := range r.cells {
			if isFilled(cell) {
				used[column] = true
			}
		}
	}
	if max(len(rows), len(used)) > maxSites+1 {
		return nil, fmt.Errorf("the table is over the limit of %d sites", maxSites)
	}
	columns := slices.Sorted(maps.Keys(used))
	for i, r := range rows {
		rows[i].cells = make([]string, len(columns))
		for k, column := range columns {
			if column < len(r.cells) {
				rows[i].cells[k] = r.cells[column]
			}
		}
	}
	return rows, nil
}

func isFilled(cell string) bool { return cell != "" }

func filled(cells []string) (count int) {
	for _, cell := range cells {
		if isFilled(cell) {
			count++
		}
	}
	return count
}
