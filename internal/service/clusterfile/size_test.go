package clusterfile

import (
	"strings"
	"testing"
)

func TestParseRetain(t *testing.T) {
	for text, want := range map[string]int64{
		"": 0, "0": 0, "all": 0, "128MiB": 128 << 20, " 2 gib ": 2 << 30, "1.5G": 3 << 29, "1GB": 1e9, "4096B": 4096, "134217728": 128 << 20,
	} {
		if got, err := ParseRetain(text); got != want || err != nil {
			t.Errorf("%q: %d, %v", text, got, err)
		}
	}
	for text, want := range map[string]string{
		"1000": "needs a unit", "-1GiB": "not a size", "7d": "not a size", "1,5GiB": "not a size", "MiB": "not a size",
		"0MiB": "out of range", "99999999TiB": "out of range", strings.Repeat("9", 400): "out of range",
	} {
		if _, err := ParseRetain(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v", text, err)
		}
	}
}
