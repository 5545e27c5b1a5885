package callback

import (
	"io"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestStuckHandlerCostsOneWaitAndTheLinesOverTheBound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reader, writer := io.Pipe()
		logger, log := NewLog(slog.New(slog.NewTextHandler(writer, nil)), func(c *Crash) { t.Error(c) })
		began := time.Now()
		for i := range maxLines + 3 {
			logger.WithGroup("g").With("i", i).Info("line")
		}
		if took := time.Since(began); took != logPatience {
			t.Errorf("logging took %v", took)
		}
		go func() {
			log.Flush()
			logger.Info("after")
			logger.Debug("below the level")
			writer.Close()
		}()
		text, _ := io.ReadAll(reader)
		lines := strings.Split(strings.TrimSpace(string(text)), "\n")
		if len(lines) != maxLines+1 || !strings.HasSuffix(lines[7], "g.i=7") || !strings.HasSuffix(lines[maxLines], "msg=after lines_dropped=3") {
			t.Errorf("%d lines, and the last is %q", len(lines), lines[len(lines)-1])
		}
	})
}
