package clusterfile

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

var (
	sizeForm  = regexp.MustCompile(`^(\d+(?:\.\d+)?) *([a-z]*)$`)
	sizeUnits = map[string]float64{
		"": 1, "b": 1,
		"kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "tib": 1 << 40,
		"k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40,
		"kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12,
	}
)

// ParseRetain reads a size such as "128MiB" as a dbft.Config.Retain, which is 0 for "all" and "".
func ParseRetain(text string) (int64, error) {
	const hint = `write a size such as 128MiB or 2GiB, or "all" to keep every block`
	plain := strings.ToLower(strings.TrimSpace(text))
	if plain == "" || plain == "all" || plain == "0" {
		return 0, nil
	}
	parts := sizeForm.FindStringSubmatch(plain)
	if parts == nil || sizeUnits[parts[2]] == 0 {
		return 0, fmt.Errorf("%q is not a size; %s", text, hint)
	}
	number, _ := strconv.ParseFloat(parts[1], 64) // infinite at worst
	switch size := number * sizeUnits[parts[2]]; {
	case size < 1 || size > 1<<60:
		return 0, fmt.Errorf("%q is out of range; %s", text, hint)
	case parts[2] == "" && size < 1<<20: // it may be meant as blocks or days, and pruning cannot be undone
		return 0, fmt.Errorf("%q needs a unit; %s", text, hint)
	default:
		return int64(size), nil
	}
}
