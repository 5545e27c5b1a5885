package httpapi

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"os"
	"strconv"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
	"github.com/dbft/dbft/internal/text"
)

var errTooManyTxs = refuse(http.StatusRequestEntityTooLarge, "a request holds at most %d transactions; send fewer at once", remote.MaxBulkTxs)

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
	return txs, lines.Err()
}

func isJSON(r *http.Request) bool {
	mediaType, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	return mediaType == "application/json"
}

// readJSON decodes one element at a time, so that their number is bounded before their memory is spent.
func readJSON(body io.Reader, key string) ([]dbft.Tx, error) {
	malformed := func(cause error) error {
		return fmt.Errorf(`want an array of {"data": BASE64, "key": TEXT}: %w`, cause)
	}
	decoder := json.NewDecoder(text.NewReader(body))
	decoder.DisallowUnknownFields() // a misspelt "key" would make retries unsafe
	if open, err := decoder.Token(); err != nil {
		return nil, malformed(err)
	} else if open != json.Delim('[') {
		return nil, malformed(errors.New("this is no array"))
	}
	var txs []dbft.Tx
	for decoder.More() {
		if len(txs) == remote.MaxBulkTxs {
			return nil, errTooManyTxs
		}
		var tx remote.Tx
		if err := decoder.Decode(&tx); err != nil {
			return nil, malformed(fmt.Errorf("element %d: %w", len(txs), err))
		}
		if tx.Key == "" {
			tx.Key = numbered(key, len(txs))
		}
		txs = append(txs, dbft.Tx(tx))
	}
	if _, err := decoder.Token(); err != nil {
		return nil, malformed(err)
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return nil, malformed(errors.New("more follows the array"))
	}
	return txs, nil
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

// bodyError gives a status to the error of a bodyReader.
func bodyError(err error) error {
	if tooLarge, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return bodyTooLarge(tooLarge.Limit)
	}
	switch _, refused := errors.AsType[refusal](err); {
	case refused:
		return err
	case errors.Is(err, text.ErrTooLong):
		return refuse(http.StatusRequestEntityTooLarge, "%v", err)
	case errors.Is(err, os.ErrDeadlineExceeded):
		return refuse(http.StatusRequestTimeout, "the body came too slowly")
	}
	return refuse(http.StatusBadRequest, "cannot read the body: %.300v", err)
}
