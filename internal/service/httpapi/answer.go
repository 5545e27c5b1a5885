package httpapi

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

// refusal is an error with its HTTP status.
type refusal struct {
	status  int
	message string
}

func (r refusal) Error() string { return r.message }

func refuse(status int, format string, args ...any) error {
	return refusal{status, fmt.Sprintf(format, args...)}
}

func statusOf(err error) int {
	if r, ok := errors.AsType[refusal](err); ok {
		return r.status
	}
	switch {
	case errors.Is(err, dbft.ErrPruned):
		return http.StatusGone
	case errors.Is(err, dbft.ErrTooLarge):
		return http.StatusRequestEntityTooLarge
	case errors.Is(err, dbft.ErrInvalid):
		return http.StatusUnprocessableEntity
	case errors.Is(err, dbft.ErrBusy):
		return http.StatusTooManyRequests
	case errors.Is(err, dbft.ErrClosed), errors.Is(err, dbft.ErrRemoved):
		return http.StatusServiceUnavailable
	case errors.Is(err, dbft.ErrNoBlock):
		return http.StatusNotFound
	}
	return http.StatusInternalServerError
}

func writeError(w http.ResponseWriter, err error) {
	status := statusOf(err)
	if status == http.StatusTooManyRequests || status == http.StatusServiceUnavailable {
		w.Header().Set("Retry-After", "1")
	}
	body := remote.NewError(err)
	if status == http.StatusUnprocessableEntity {
		body.Error = remote.Printable(body.Error) // Check's reason may quote a transaction of any length
	}
	writeJSON(w, status, body)
}

// writeJSON escapes <, > and &, so that no browser can take a client's text for HTML.
func writeJSON[T any](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // a client that has left needs no answer
}

// answerWriter notes an answer's status, and gives up on a client that stops reading.
// One that keeps reading may take as long as it needs.
type answerWriter struct {
	http.ResponseWriter
	connection *connection
	patience   time.Duration
	status     int
}

func (w *answerWriter) WriteHeader(status int) {
	w.status = status
	w.extendDeadline()
	// A 102 is sent at once, so a client that does not read can hold it up.
	w.connection.startTurn()
	defer w.connection.endTurn(0)
	w.ResponseWriter.WriteHeader(status)
}

func (w *answerWriter) Write(data []byte) (written int, _ error) {
	const step = 256 << 10
	for chunk := range slices.Chunk(data, step) {
		w.extendDeadline()
		w.connection.startTurn()
		n, err := w.ResponseWriter.Write(chunk)
		w.connection.endTurn(n)
		if written += n; err != nil {
			return written, err
		}
	}
	return written, nil
}

// Flush is for an embedder's route that looks for an http.Flusher.
func (w *answerWriter) Flush() { _ = w.FlushError() }

// FlushError is for http.ResponseController.
func (w *answerWriter) FlushError() error {
	w.connection.startTurn()
	defer w.connection.endTurn(0)
	return http.NewResponseController(w.ResponseWriter).Flush()
}

func (w *answerWriter) extendDeadline() {
	// This fails only on a closed connection, where the write fails too.
	_ = http.NewResponseController(w.ResponseWriter).SetWriteDeadline(time.Now().Add(w.patience))
}

// Unwrap is for http.ResponseController.
func (w *answerWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
