package text_test

import (
	"fmt"
	"io"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dbft/dbft/internal/text"
)

func TestInputGathersLinesWhileItsCallerIsBusyAndNoFurther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		stdin, typing := io.Pipe()
		var typed atomic.Int32
		go func() {
			defer typing.Close()
			for _, line := range []string{"first", "a", "b", "c", "d", "eeeeee", "ff", "g", "h"} {
				fmt.Fprintln(typing, line)
				typed.Add(1)
				time.Sleep(time.Second)
			}
		}()
		input, err := text.Source{Files: []string{text.Stdin}, Stdin: stdin, MaxLine: 9, BatchLines: 3, BatchBytes: 4}.Open(t.Context())
		if time.Sleep(time.Hour); err != nil || typed.Load() != 5 {
			t.Fatalf("read %d lines ahead: %v", typed.Load(), err)
		}
		for _, want := range []string{"[first]", "[a b c]", "[d]", "[eeeeee]", "[ff g h]", "[]"} {
			if lines, err := input.Next(t.Context()); err != nil || fmt.Sprintf("%s", lines) != want {
				t.Errorf("got %s, %v, want %s", lines, err, want)
			}
			time.Sleep(time.Hour)
		}
	})
}
