package clusterfile

import (
	"fmt"
	"slices"
	"strings"

	"github.com/dbft/dbft"
)

type memberTOML struct {
	Number  *int   `toml:"number"`
	Name    string `toml:"name"`
	Address string `toml:"address"`
	Key     string `toml:"key"`
}

// entry is a [[member]] or a [[former]], with its place among those.
type entry struct {
	Member
	number   *int
	isFormer bool
	place    int
}

func (e entry) field(name string) string {
	if e.isFormer {
		return fmt.Sprintf("former.%d.%s", e.place, name)
	}
	return memberKey(e.place, name)
}

func memberKey(i int, field string) string {
	return strings.TrimSuffix(fmt.Sprintf("member.%d.%s", i, field), ".")
}

func (e entry) String() string {
	if e.number != nil {
		return fmt.Sprint("member ", *e.number)
	}
	return fmt.Sprint("member ", e.place)
}

// readEntries checks each entry by itself, and that no two have the same key.
func (d *document) readEntries(raw *clusterTOML) (entries []entry, _ error) {
	for i, m := range slices.Concat(raw.Members, raw.Former) {
		e := entry{Member: Member{m.Name, dbft.Member{Address: strings.TrimSpace(m.Address)}}, number: m.Number, place: i}
		if i >= len(raw.Members) {
			e.isFormer, e.place = true, i-len(raw.Members)
		}
		if err := d.checkName(e.field("name"), e.Name); err != nil {
			return nil, err
		}
		if err := CheckAddress(e.Address); err != nil {
			return nil, d.mistake(e.field("address"), "%v: %v", e, err)
		}
		if err := e.Key.UnmarshalText([]byte(strings.TrimSpace(m.Key))); err != nil || e.Key == (dbft.PublicKey{}) {
			return nil, d.mistake(e.field("key"), "%v needs a key: the 64 hexadecimal digits that `cluster keygen` printed", e)
		}
		if k := slices.IndexFunc(entries, func(other entry) bool { return other.Key == e.Key }); k >= 0 {
			return nil, d.duplicate(e, entries[k], "key")
		}
		entries = append(entries, e)
	}
	return entries, nil
}

// checkDistinct is for the members of one epoch. A successor may have its predecessor's name and address.
func (d *document) checkDistinct(members []entry) error {
	if len(members) > dbft.MaxMembers {
		return d.mistake(members[dbft.MaxMembers].field(""), "a cluster has at most %d members", dbft.MaxMembers)
	}
	for i, e := range members {
		for _, other := range members[:i] {
			if field := e.SharedField(other.Member); field != "" {
				return d.duplicate(e, other, field)
			}
		}
	}
	return nil
}

func (d *document) duplicate(e, other entry, field string) error {
	return d.mistake(e.field(field), "duplicate member: %v has the same %s as %v on line %d; each needs its own", e, field, other, d.line(other.field(field)))
}

// SharedField names what two members have in common and must not, or returns "".
func (m Member) SharedField(other Member) string {
	switch {
	case m.Key == other.Key:
		return "key"
	case SameAddress(m.Address, other.Address):
		return "address"
	case m.Name == other.Name && m.Name != "":
		return "name"
	}
	return ""
}

// ReadEntry reads a file with what keygen has printed.
func ReadEntry(path string) (Member, error) {
	c, err := LoadCluster(path)
	if err != nil {
		return Member{}, err
	} else if len(c.Members) != 1 || c.Invitation != nil {
		return Member{}, mistakeIn(path, "this is a whole cluster file; give the one [[member]] entry that `cluster keygen` printed for the newcomer")
	}
	return c.Members[0], nil
}

// Entry returns the member's lines of a cluster file.
func (m Member) Entry() string { return "[[member]]\n" + m.fields() }

func (m Member) fields() string {
	// Go and TOML quote printable text alike.
	return fmt.Sprintf("name = %q\naddress = %q\nkey = %q\n", m.Name, m.Address, m.Key)
}
