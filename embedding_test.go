package dbft_test

import (
	"errors"
	"os"
	"regexp"
	"strings"
	"testing"
)

func TestEmbeddingsSnippetsAreFromTheExample(t *testing.T) {
	page, pageErr := os.ReadFile("docs/embedding.md")
	example, exampleErr := os.ReadFile("example_app_test.go")
	governor, governorErr := os.ReadFile("example_governor_test.go")
	must(t, errors.Join(pageErr, exampleErr, governorErr))
	words := func(code []byte) string { return strings.Join(strings.Fields(string(code)), " ") }
	snippets := regexp.MustCompile("(?ms)^```go\r?\n(.*?)^```").FindAllSubmatch(page, -1)
	for _, snippet := range snippets[1:] { // the first is a Config with placeholders
		if !strings.Contains(words(example)+words(governor), words(snippet[1])) {
			t.Errorf("the example lacks\n%s", snippet[1])
		}
	}
}
