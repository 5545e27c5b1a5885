package httpapi

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"unicode/utf8"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
	"github.com/dbft/dbft/internal/text"
)

// readJSON decodes one element at a time, so that their number is bounded before their memory is spent.
func readJSON(body io.Reader, key string) (txs []dbft.Tx, _ error) {
	decoder := json.NewDecoder(text.NewReader(body))
	decoder.DisallowUnknownFields() // a misspelt "key" would make retries unsafe
	err := decodeArray(decoder, func() error {
		if len(txs) == remote.MaxBulkTxs {
			return errTooManyTxs
		}
		var tx struct {
			Data dataField
			Key  keyField
		}
		if err := decoder.Decode(&tx); err != nil {
			return fmt.Errorf("element %d: %w", len(txs), err)
		}
		if tx.Key.value == "" {
			tx.Key.value = numbered(key, len(txs))
		}
		txs = append(txs, dbft.Tx{Data: tx.Data.value, Key: tx.Key.value})
		return nil
	})
	if err != nil && !errors.Is(err, errTooManyTxs) {
		err = fmt.Errorf(`want an array of {"data": BASE64, "key": TEXT}: %w`, err)
	}
	return txs, err
}

// decodeArray has each element decoded, of an array that is the whole input.
func decodeArray(decoder *json.Decoder, decodeElement func() error) error {
	if open, err := decoder.Token(); err != nil || open != json.Delim('[') {
		return cmp.Or(err, errors.New("this is no array"))
	}
	for decoder.More() {
		if err := decodeElement(); err != nil {
			return err
		}
	}
	if _, err := decoder.Token(); err != nil {
		return err
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return errors.New("more follows the array")
	}
	return nil
}

// The fields of an element refuse a second value, which package json would let win.
type (
	dataField struct {
		value []byte
		set   bool
	}
	keyField struct {
		value string
		set   bool
	}
)

func (f *dataField) UnmarshalJSON(raw []byte) (err error) {
	if f.set {
		return errors.New(`it has "data" twice`)
	}
	f.set = true
	if plain, ok := plainString(raw); ok {
		f.value, err = base64.StdEncoding.AppendDecode(nil, plain)
		return err
	}
	return json.Unmarshal(raw, &f.value)
}

func (f *keyField) UnmarshalJSON(raw []byte) error {
	if f.set {
		return errors.New(`it has "key" twice`)
	} else if !utf8.Valid(raw) { // different keys would become the same
		return errors.New("its key is not UTF-8")
	}
	f.set = true
	if plain, ok := plainString(raw); ok {
		f.value = string(plain)
		return nil
	}
	return json.Unmarshal(raw, &f.value)
}

// plainString spares a string without escapes a second pass through package json.
func plainString(raw []byte) ([]byte, bool) {
	return bytes.Trim(raw, `"`), raw[0] == '"' && bytes.IndexByte(raw, '\\') < 0
}

// isJSONArray reports whether lines are, all together, a body that was meant for readJSON. A
// single line may be a transaction in JSON, and stays one if it has fields or values of its own.
func isJSONArray(lines []dbft.Tx) bool {
	first := slices.IndexFunc(lines, func(line dbft.Tx) bool { return len(bytes.TrimSpace(line.Data)) > 0 })
	if first < 0 || bytes.TrimSpace(lines[first].Data)[0] != '[' {
		return false
	}
	var body net.Buffers
	for _, line := range lines {
		body = append(body, line.Data, []byte("\n"))
	}
	decoder := json.NewDecoder(&body)
	if len(lines) == 1 {
		decoder.DisallowUnknownFields()
	}
	count := 0
	err := decodeArray(decoder, func() error {
		var tx struct{ Data, Key json.RawMessage }
		if err := decoder.Decode(&tx); err != nil || tx.Data == nil || len(lines) == 1 && tx.Data[0] != '"' {
			return errors.New("no transaction")
		}
		count++
		return nil
	})
	return err == nil && count > 0
}
