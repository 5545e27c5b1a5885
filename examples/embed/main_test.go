package main

import (
	"bytes"
	"os"
	"testing"
)

func Example() {
	main()
	// Output: node 3 reads: alice pays bob 10
}

func TestFitsOnAScreen(t *testing.T) {
	source, err := os.ReadFile("main.go")
	if err != nil {
		t.Fatal(err)
	}
	if lines := bytes.Count(source, []byte("\n")); lines > 40 {
		t.Errorf("main.go has %d lines, and should have at most 40", lines)
	}
}
