package httpapi

import (
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"os"
	"strconv"
	"strings"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
	"github.com/dbft/dbft/internal/text"
)

var errTooManyTxs = refuse(http.StatusRequestEntityTooLarge, "a request holds at most %d transactions; send fewer at once", remote.MaxBulkTxs)

// A bodyForm is a way to hold transactions in a body.
type bodyForm struct {
	// read finds them in a body that came with an idempotency key, or "".
	read func(body io.Reader, key string) ([]dbft.Tx, error)
	// maxSize bounds the body, of which a transaction takes up minTxSize or more.
	maxSize, minTxSize int64
}

// bulkForm chooses by the content type.
func (a *API) bulkForm(r *http.Request) (bodyForm, error) {
	maxSize := int64(maxBulkBody(a.cfg.MaxTxSize))
	switch mediaType, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); {
	case mediaType == "application/json":
		return bodyForm{readJSON, maxSize, int64(len(`{"data":[0]},`))}, nil
	case strings.HasPrefix(mediaType, "multipart/"):
		return bodyForm{}, refuse(http.StatusUnsupportedMediaType, "the body is a form with parts; send the file itself, as with curl --data-binary @FILE")
	}
	return bodyForm{a.readLines, maxSize, int64(len("a\n"))}, nil
}

func keyOf(r *http.Request) string { return r.Header.Get("Idempotency-Key") }

func (f bodyForm) checkSizes(r *http.Request) error {
	if r.ContentLength > f.maxSize {
		return bodyTooLarge(f.maxSize)
	} else if size := len(keyOf(r)); size > dbft.MaxTxKeySize {
		return fmt.Errorf("idempotency key is %w: %d bytes, and the limit is %d", dbft.ErrTooLarge, size, dbft.MaxTxKeySize)
	}
	return nil
}

// memory is the most that a request's body can turn into.
func (f bodyForm) memory(r *http.Request) int64 {
	size := r.ContentLength
	if size < 0 {
		size = f.maxSize
	}
	return size + min(size/f.minTxSize+1, remote.MaxBulkTxs)*int64(receiptMemory+len(keyOf(r)))
}

func (f bodyForm) readAll(w http.ResponseWriter, r *http.Request) ([]dbft.Tx, error) {
	txs, err := f.read(http.MaxBytesReader(w, pacedBody{r.Body, connectionOf(r.Context())}, f.maxSize), keyOf(r))
	if err != nil {
		return nil, bodyError(err)
	}
	return txs, checkNotEmpty(txs)
}

func readOne(body io.Reader, key string) ([]dbft.Tx, error) {
	data, err := io.ReadAll(body)
	return []dbft.Tx{{Data: data, Key: key}}, err
}

func (a *API) readLines(body io.Reader, key string) ([]dbft.Tx, error) {
	var txs []dbft.Tx
	lines := text.NewScanner("body", body, a.cfg.MaxTxSize)
	for lines.Scan() {
		if len(txs) == remote.MaxBulkTxs {
			return nil, errTooManyTxs
		}
		txs = append(txs, dbft.Tx{Data: lines.Bytes(), Key: numbered(key, len(txs))})
	}
	if lines.Err() == nil && isJSONArray(txs) {
		return nil, refuse(http.StatusUnsupportedMediaType,
			`the body is an array of {"data": …}, so send it with Content-Type: application/json; to commit it as it is, use /v1/tx`)
	}
	return txs, lines.Err()
}

// checkCoding refuses a body that is compressed, or coded in any other way.
func checkCoding(answer, request http.Header) error {
	for coding := range strings.SplitSeq(strings.Join(request.Values("Content-Encoding"), ","), ",") {
		switch strings.ToLower(strings.TrimSpace(coding)) {
		case "", "identity":
		case "none", "binary", "7bit", "8bit", "utf-8", "utf8": // no codings, but clients send them to say so
		default:
			answer.Set("Accept-Encoding", "identity")
			return refuse(http.StatusUnsupportedMediaType, "the node decodes no Content-Encoding, and this body has %.40q; send it uncompressed", coding)
		}
	}
	return nil
}

// numbered derives a transaction's idempotency key from that of its bulk request.
func numbered(key string, index int) string {
	if key == "" {
		return ""
	}
	return key + "/" + strconv.Itoa(index)
}

func checkNotEmpty(txs []dbft.Tx) error {
	if len(txs) == 0 {
		return refuse(http.StatusUnprocessableEntity, "the body holds no transaction")
	}
	for i, tx := range txs {
		if len(tx.Data) == 0 {
			return refuse(http.StatusUnprocessableEntity, "transaction %d of the body is empty", i)
		}
	}
	return nil
}

func bodyTooLarge(limit int64) error {
	return refuse(http.StatusRequestEntityTooLarge, "the body is too large: the limit is %d bytes", limit)
}

// bodyError gives a status to an error in reading a body.
func bodyError(err error) error {
	if tooLarge, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return bodyTooLarge(tooLarge.Limit)
	}
	switch _, refused := errors.AsType[refusal](err); {
	case refused:
		return err
	case errors.Is(err, text.ErrTooLong):
		return refuse(http.StatusRequestEntityTooLarge, "%v", err)
	case errors.Is(err, text.ErrCompressed):
		return refuse(http.StatusUnsupportedMediaType, "%v", err)
	case errors.Is(err, os.ErrDeadlineExceeded):
		return refuse(http.StatusRequestTimeout, "the body came too slowly")
	}
	return refuse(http.StatusBadRequest, "cannot read the body: %.300v", err)
}
