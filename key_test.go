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
	forms := []string{
		key.Export(), string(secret),
		strings.Trim(fmt.Sprintf("%d", secret), "[]"), strings.Trim(fmt.Sprintf("%#v", secret), "[]byte{}"),
	}
	for _, verb := range []string{"%v", "%+v", "%#v", "%d", "%x", "%s", "%q"} {
		printed := fmt.Sprintf(strings.Repeat(verb, 3), key, cluster, cluster.Nodes[0])
		for _, form := range forms {
			if strings.Contains(printed, form) {
				t.Errorf("%s prints the key", verb)
			}
		}
	}
}
