package dbft_test

import (
	"encoding/hex"
	"fmt"
	"strings"
	"testing"

	"github.com/dbft/dbft"
)

func TestPrintingRevealsNoKey(t *testing.T) {
	var key dbft.PrivateKey
	cluster := startLocal(t, 1, func(_ int, cfg *dbft.Config) { key = cfg.Key })
	check(t, cluster.Close())
	secret, err := hex.DecodeString(key.Export())
	check(t, err)
	for _, verb := range []string{"%v", "%+v", "%#v", "%d", "%x", "%s", "%q"} {
		printed := fmt.Sprintf(strings.Repeat(verb, 3), key, cluster, cluster.Nodes[0])
		for _, form := range []string{key.Export(), string(secret), strings.Trim(fmt.Sprint(secret), "[]"), fmt.Sprintf("%#x, %#x, %#x, %#x", secret[0], secret[1], secret[2], secret[3])} {
			if strings.Contains(printed, form) {
				t.Errorf("%s prints the key", verb)
			}
		}
	}
}
