package clusterfile

import (
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
)

// explain puts an error of the TOML decoder in the user's terms.
func (d *document) explain(err error, content []byte) error {
	if strict, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		first := strict.Errors[0]
		line, _ := first.Position()
		return &Error{d.path, line, unknownKey(first.Key())}
	}
	syntax, ok := errors.AsType[*toml.DecodeError](err)
	if !ok {
		return &Error{Path: d.path, Err: err}
	}
	line, _ := syntax.Position()
	lines := strings.Split(string(content), "\n")
	source, problem := lines[min(max(line, 1), len(lines))-1], strings.TrimPrefix(syntax.Error(), "toml: ")
	switch {
	case !utf8.ValidString(source):
		problem = "this line is not UTF-8; save the file as UTF-8"
	case strings.ContainsAny(source, "“”‘’„"):
		problem = `typographic quotes; type plain " quotes`
	case strings.Contains(source, "\u00a0"):
		problem = "a no-break space; type a plain space"
	case strings.Contains(problem, "cannot decode") || strings.Contains(problem, "cannot store"):
		problem = fmt.Sprintf("wrong kind of value in %.80q; text goes in quotes, whole numbers and true or false do not, and a member starts with [[member]]", strings.TrimSpace(source))
	default:
		problem = fmt.Sprintf("%s, in %.80q", problem, strings.TrimSpace(source))
	}
	return &Error{d.path, line, errors.New(problem)}
}

func unknownKey(key toml.Key) error {
	if len(key) > 1 && key[0] == "member" {
		return fmt.Errorf("unknown key %q: a member has name, address and key, and the cluster's settings go above the first [[member]]", key[1])
	}
	return fmt.Errorf("unknown key %q: check its spelling, or remove it", strings.Join(key, "."))
}
