package clusterfile

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
)

// The formats of the files. One that states none has the first, and only a cluster file with an invitation needs the second.
const firstVersion, invitationVersion = 1, 2

// Error is a mistake in a file that the user can mend.
type Error struct {
	Path string
	// Line counts from 1, and is 0 for the file as a whole.
	Line int
	Err  error
}

func (e *Error) Error() string {
	if e.Line == 0 {
		return fmt.Sprintf("%s: %v", e.Path, e.Err)
	}
	return fmt.Sprintf("%s, line %d: %v", e.Path, e.Line, e.Err)
}

func (e *Error) Unwrap() error { return e.Err }

func mistakeIn(path, format string, args ...any) error {
	return &Error{Path: path, Err: fmt.Errorf(format, args...)}
}

// document knows where in a TOML file each key stands.
type document struct {
	path string
	keys *keyIndex
}

// decode reads a TOML file of a version up to the newest, with no key unknown to the struct.
func decode[T clusterTOML | settingsTOML](path string, newest int, into *T) (*document, error) {
	content, err := ReadText(path)
	if err != nil {
		return nil, err
	}
	doc := &document{path, indexKeys(content)}

	// The version comes first: a newer file may have keys that this version lacks.
	head := struct{ Version int }{firstVersion}
	if err := toml.Unmarshal(content, &head); err != nil {
		return nil, doc.explain(err, content)
	}
	if clash := doc.keys.clash; clash != nil {
		return nil, &Error{path, clash.second.line, clash}
	}
	if head.Version > newest {
		return nil, doc.mistake("version", "the file has format version %d, and this program reads version %d; upgrade the program", head.Version, newest)
	} else if head.Version < 1 {
		return nil, doc.mistake("version", "there is no format version %d; write version = %d", head.Version, firstVersion)
	} else if head.Version == invitationVersion && !doc.has("epoch") {
		return nil, doc.mistake("version", "format version %d is for a file with an [epoch], as `cluster invite` prints it; without one, write version = %d", head.Version, firstVersion)
	}
	if err := toml.NewDecoder(bytes.NewReader(content)).DisallowUnknownFields().Decode(into); err != nil {
		return nil, doc.explain(err, content)
	}
	return doc, nil
}

func (d *document) has(key string) bool {
	_, ok := d.keys.places[key]
	return ok
}

// line returns the line of a key or, if the file lacks it, of the table where it belongs.
func (d *document) line(key string) int {
	for {
		dot := strings.LastIndexByte(key, '.')
		if place, ok := d.keys.places[key]; ok || dot < 0 {
			return place.line
		}
		key = key[:dot]
	}
}

func (d *document) mistake(key, format string, args ...any) error {
	return &Error{d.path, d.line(key), fmt.Errorf(format, args...)}
}

func (d *document) checkRange(key string, value, low, high int) error {
	if value < low || value > high {
		return d.mistake(key, "%s must be %d to %d, not %d", key, low, high, value)
	}
	return nil
}

func (d *document) checkName(key, name string) error {
	if err := CheckName(name); err != nil {
		return d.mistake(key, "%w", err)
	}
	return nil
}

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
