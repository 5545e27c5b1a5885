package remote

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/dbft/dbft"
)

// Refusal is an answer other than 200. It matches the error of package dbft, if any,
// that its status stands for.
type Refusal struct {
	Status  int
	Message string
	// ByProxy means that the answer is not in a node's form, so something in between gave it.
	ByProxy bool

	firstHeight uint64
	code        string
}

func readRefusal(response *http.Response) *Refusal {
	var answer Error
	body, _ := io.ReadAll(io.LimitReader(response.Body, 4<<10))
	_ = json.Unmarshal(body, &answer) // a proxy may answer in any form
	r := &Refusal{response.StatusCode, Printable(cmp.Or(answer.Error, http.StatusText(response.StatusCode))), answer.Error == "", answer.FirstHeight, answer.Code}
	switch {
	case r.ByProxy && r.Status == http.StatusRequestEntityTooLarge:
		r.Message = "a proxy before the node takes no body this large; raise its limit, which nginx calls client_max_body_size"
	case r.ByProxy && r.Status == http.StatusBadRequest && bytes.Contains(body, []byte("HTTPS")):
		r.Message = "this port speaks TLS; start the URL with https://"
	}
	return r
}

// orPruned makes a node's 410 for a height a [dbft.PrunedError].
func (n *Node) orPruned(err error, height uint64) error {
	if r, ok := errors.AsType[*Refusal](err); ok && r.Status == http.StatusGone && r.firstHeight > height {
		return n.named(&dbft.PrunedError{Height: height, First: r.firstHeight})
	}
	return err
}

func (r *Refusal) Error() string { return fmt.Sprintf("%s (HTTP %d)", r.Message, r.Status) }

func (r *Refusal) Unwrap() error {
	if r.code == CodeRemoved && r.Status >= http.StatusInternalServerError {
		return dbft.ErrRemoved
	}
	return map[int]error{
		http.StatusNotFound:              dbft.ErrNoBlock,
		http.StatusRequestEntityTooLarge: dbft.ErrTooLarge,
		http.StatusUnprocessableEntity:   dbft.ErrInvalid,
		http.StatusTooManyRequests:       dbft.ErrBusy,
	}[r.Status]
}
