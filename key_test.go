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
	cluster, err := dbft.StartLocal(t.Context(), 1, func(_ int, cfg *dbft.Config) { key = cfg.Key })
	must(t, err)
	must(t, cluster.Close())
	secret, err := hex.DecodeString(key.Export())
	must(t, err)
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
