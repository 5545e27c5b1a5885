package clusterfile

import (
	"bytes"
	"fmt"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"
)

// keyIndex lists the keys of a TOML file. The decoder takes a key in any case, but sees
// a repeat only in the same case: of two spellings the last would silently win.
type keyIndex struct {
	// places has keys such as "pipeline", "member.2" and "member.2.address".
	places map[string]place
	// clash is the first key that has two spellings, if any.
	clash *clash

	content []byte
	// line is that of the last key, which is at offset.
	line   int
	offset uint32
}

// maxKeySize bounds the cost of deep nesting. No known key is as long.
const maxKeySize = 100

type place struct {
	spelling string
	line     int
}

type clash struct{ first, second place }

func (c *clash) Error() string {
	return fmt.Sprintf("duplicate key: %q differs only in case from %q on line %d; keep one, or spell tables alike", c.second.spelling, c.first.spelling, c.first.line)
}

func indexKeys(content []byte) *keyIndex {
	x := &keyIndex{places: make(map[string]place), content: content, line: 1}
	counts, table := make(map[string]int), ""
	var parser unstable.Parser
	parser.Reset(content)
	for parser.NextExpression() {
		expression := parser.Expression()
		if expression.Kind == unstable.KeyValue {
			x.addValue(x.addKey(table, expression), expression.Value())
			continue
		}
		key := x.addKey("", expression)
		if table = key + "."; expression.Kind == unstable.ArrayTable {
			table = x.addElement(key, counts[key]) + "."
			counts[key]++
		}
	}
	return x
}

// addKey notes the key of an expression in a table, and returns it in full.
func (x *keyIndex) addKey(table string, expression *unstable.Node) (key string) {
	for parts := expression.Key(); parts.Next() && len(table) < maxKeySize; table = key + "." {
		part := parts.Node()
		x.line += bytes.Count(x.content[x.offset:part.Raw.Offset], []byte("\n"))
		x.offset = part.Raw.Offset

		here := place{string(part.Data), x.line}
		key = table + strings.ToLower(here.spelling)
		if first, ok := x.places[key]; !ok {
			x.places[key] = here
		} else if first.spelling != here.spelling && x.clash == nil {
			x.clash = &clash{first, here}
		}
	}
	return key
}

func (x *keyIndex) addElement(array string, i int) (key string) {
	key = array + "." + strconv.Itoa(i)
	x.places[key] = place{line: x.line}
	return key
}

// addValue looks into tables that are written inline.
func (x *keyIndex) addValue(key string, value *unstable.Node) {
	for i, children := 0, value.Children(); children.Next() && key != "" && len(key) < maxKeySize-1; i++ {
		if child := children.Node(); child.Kind == unstable.KeyValue {
			x.addValue(x.addKey(key+".", child), child.Value())
		} else {
			x.addValue(x.addElement(key, i), child)
		}
	}
}
