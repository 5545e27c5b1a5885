package control

import (
	"fmt"
	"strings"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

func entry(key byte, name, address string) remote.Entry {
	return remote.Entry{Name: name, Address: address, Key: dbft.PublicKey{key}}
}

func TestWhatARequestComesTo(t *testing.T) {
	a, b, c, d := entry(1, "a", "a:1"), entry(2, "b", "b:1"), entry(3, "c", "c:1"), entry(4, "0", "d:1")
	rotated, gone, fresh := entry(5, "b", "b:1"), entry(6, "gone", "g:1"), entry(7, "fresh", "f:1")
	m := remote.Membership{
		Epoch: 3, N: 4, T: 1,
		Members: []remote.Member{{Number: 0, Entry: a, Live: true}, {Number: 2, Entry: c, Rejoining: true}, {Number: 3, Entry: d, Live: true}, {Number: 4, Entry: rotated, Live: true}},
		Former:  []remote.Member{{Number: 1, Entry: b}, {Number: 5, Entry: gone}},
		Made:    []remote.Change{{Add: rotated, Remove: b.Key}, {Add: gone}, {Remove: gone.Key}},
	}
	for request, want := range map[Request]string{
		{rotated, "b"}:                  "done",
		{rotated, "B:1"}:                "done",
		{rotated, "1"}:                  "done",
		{Add: gone}:                     "never taken back",
		{gone, "gone"}:                  "never taken back",
		{Remove: "gone"}:                "done",
		{Remove: "5"}:                   "done",
		{rotated, "4"}:                  "that of member 4 already",
		{Add: rotated}:                  "that of member 4 already",
		{Add: a}:                        "that of member 0 already",
		{Add: b}:                        "never taken back",
		{fresh, "gone"}:                 "has left already",
		{Remove: "nobody"}:              "no member has",
		{Remove: "0"}:                   "could be member 0 or member 3",
		{Add: entry(7, "a", "f:1")}:     "same name as member 0",
		{entry(7, "fresh", "A:1"), "c"}: "same address as member 0",
		{Remove: "b"}:                   "n 3, live 2, viable false, pauses false, removes 05",
		{Remove: "c"}:                   "n 3, live 3, viable true, pauses false, removes 03",
		{Remove: d.Key.String()}:        "removes 04",
		{Add: fresh}:                    "n 5, live 4, viable true, pauses true",
		{entry(7, "c", "c:1"), "2"}:     "n 4, live 4, viable true, pauses false",
		{entry(7, "b", "b:1"), "b"}:     "n 4, live 3, viable true, pauses true, removes 05",
	} {
		p := request.plan(&m)
		got := fmt.Sprintf("n %d, live %d, viable %t, pauses %t, removes %.2s", p.After.N, p.Live(), p.IsViable(), p.NeedsNewcomer(), p.Change.Remove)
		if p.mistake != nil {
			got = p.mistake.Error()
		} else if p.IsDone {
			got = "done"
		}
		if !strings.Contains(got, want) {
			t.Errorf("%+v: got %q, want %q", request, got, want)
		}
	}
}
