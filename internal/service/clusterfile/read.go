package clusterfile

import (
	"errors"
	"io/fs"
	"os"
	"regexp"
	"strings"

	"github.com/dbft/dbft/internal/text"
)

const maxFileSize = 1 << 20

// Entries that were saved apart and then joined each bring a byte-order mark.
var plainLines = strings.NewReplacer("\r\n", "\n", "\r", "\n", "\ufeff", "")

// ReadText returns a small file as UTF-8 with LF line endings, however it was saved.
func ReadText(path string) ([]byte, error) {
	var content []byte
	file, err := os.Open(path)
	if err == nil {
		defer file.Close()
		content, err = text.ReadAll(file, maxFileSize+1)
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	plain := plainLines.Replace(string(content))
	switch line := lineWithDoubtfulCR(string(content)); {
	case len(content) > maxFileSize:
		return nil, mistakeIn(path, "the file is over %d bytes; is it the right one?", maxFileSize)
	case errors.Is(err, text.ErrMixed):
		return nil, &Error{path, strings.Count(plain, "\n") + 1, err}
	case err != nil:
		return nil, &Error{Path: path, Err: err}
	case line > 0:
		return nil, &Error{path, line, errDoubtfulCR}
	}
	return []byte(plain), nil
}

var (
	errDoubtfulCR = errors.New("a comment holds a lone carriage return (CR, ^M), so what follows may or may not be part of it; remove the CR, or make it a line break")
	// textAfterComment matches a comment, which starts outside quotes, and behind a CR what is no comment.
	textAfterComment = regexp.MustCompile(`(?:^|\r)(?:[^"'#\r]|"(?:\\.|[^"\\\r])*"|'[^'\r]*')*#[^\r]*\r\s*[^#\s]`)
	loneCR           = regexp.MustCompile(`\r[^\r\n]`)
)

// lineWithDoubtfulCR finds a CR that some editors show as a line break and others as part of
// a comment, or returns 0. Where most lines end with CR, there is no doubt.
func lineWithDoubtfulCR(content string) int {
	lines := strings.Split(content, "\n")
	if len(loneCR.FindAllStringIndex(content, len(lines))) == len(lines) {
		return 0
	}
	for i, line := range lines {
		if textAfterComment.MatchString(line) {
			return i + 1
		}
	}
	return 0
}
