package clusterfile

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/dbft/dbft"
)

// Format 2 must stay readable as it is here.
const invitationPath = "testdata/v2/cluster.toml"

// fixtureInvitation has a successor with the name and the address of founder 1, and a number beyond 65,535.
func fixtureInvitation() *Cluster {
	founders := fixtureCluster()
	member := func(number int, m Member) dbft.EpochMember {
		return dbft.EpochMember{Number: number, Name: m.Name, Member: m.Member}
	}
	successor := founders.Members[1]
	successor.Key = dbft.PublicKey{0x5a}
	return founders.Invite(dbft.Epoch{Number: 70000, Height: 2_000_000, BlockHash: dbft.Hash{0xab}, Members: []dbft.EpochMember{
		member(0, founders.Members[0]), member(2, founders.Members[2]), member(3, founders.Members[3]), member(70003, successor),
	}})
}

func invitationText(t *testing.T) string {
	content, err := ReadText(invitationPath)
	must(t, err)
	return string(content)
}

func TestFormat2IsRead(t *testing.T) {
	want := fixtureInvitation()
	for name, content := range map[string]string{"as first written": invitationText(t), "as written today": want.String()} {
		if got, err := loadText(t, content); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: %+v, %v", name, got, err)
		}
	}
	if want.Identity() != fixtureCluster().Identity() || !want.HasRemoved(1) || !want.HasRemoved(4) || want.HasRemoved(2) || want.HasRemoved(70004) {
		t.Error("it has another identity, or other former members")
	}
}

func TestMistakesInAnInvitation(t *testing.T) {
	text := invitationText(t)
	for _, c := range []struct {
		old, new string
		line     int
		says     string
	}{
		{text[strings.Index(text, "[[former]]"):], "", 10, "number = 1 is missing; a founder's entry stays"},
		{"founders = 4", "", 0, "founders must be"},
		{"version = 2", "version = 1", 10, "which has version = 2"},
		{"number = 70000", "number = 0", 14, "epoch.number must be"},
		{"height = 2000000", "height = -1", 15, "cannot begin"},
		{`"ab00`, `"ab`, 16, "64 hexadecimal digits"},
		{"number = 70003", "number = 70004", 40, "0 to 70003"},
		{"number = 70003", "number = 3", 40, "same number as member 3 on line 34"},
		{"number = 1\n", "", 45, "needs its number"},
		{"localhost:7403", "192.0.2.7:7400", 42, "same address as member 3"},
	} {
		_, err := loadText(t, strings.Replace(text, c.old, c.new, 1))
		if mistake, ok := errors.AsType[*Error](err); !ok || mistake.Line != c.line || !strings.Contains(err.Error(), c.says) {
			t.Errorf("%q: got %v, want line %d and %q", c.new, err, c.line, c.says)
		}
	}
}

func TestAnInvitationDropsNamesThatNoFileTakes(t *testing.T) {
	e := *fixtureInvitation().Invitation
	e.Members[1].Name, e.Members[3].Name = "\x1b[2J", e.Members[0].Name
	if got, err := loadText(t, fixtureCluster().Invite(e).String()); err != nil || got.Names()[0] != "acme" || got.Names()[2]+got.Names()[70003] != "" {
		t.Errorf("%+v, %v", got, err)
	}
}

func TestAnAppendedEntryGivesAnAddress(t *testing.T) {
	later := Member{"bolt", dbft.Member{Address: "192.0.2.7:7400", Key: dbft.PublicKey{9}}}
	if c, err := loadText(t, invitationText(t)+later.Entry()); err != nil || c.Config().Addresses[later.Key] != later.Address {
		t.Errorf("in format 2: %+v, %v", c, err)
	}

	n, err := LoadNode(newNodeDir(t))
	must(t, err)
	later.Name, later.Address = n.Cluster.Members[0].Name, n.Cluster.Members[0].Address // as a successor has
	must(t, os.WriteFile(n.Path(ClusterName), []byte(n.Cluster.String()+later.Entry()), 0o600))
	if _, err := LoadNode(n.Dir); err == nil || !strings.Contains(err.Error(), "duplicate member") {
		t.Errorf("without data it is a founder, and yet: %v", err)
	}
	cfg := n.Cluster.Config()
	cfg.Key, cfg.Dir = n.Key, filepath.Join(n.Dir, DataName)
	must(t, dbft.CreateData(cfg))
	cutShort := *n.Cluster
	cutShort.Members = cutShort.Members[:1]
	for _, remembered := range []string{"", cutShort.String(), n.Cluster.String()} {
		must(t, os.WriteFile(RememberedPath(n.Dir), []byte(remembered), 0o600))
		if got, err := LoadNode(n.Dir); err != nil || len(got.Cluster.Members) != 2 || got.Cluster.Config().Addresses[later.Key] != later.Address {
			t.Errorf("with data: %+v, %v", got, err)
		}
	}
}
