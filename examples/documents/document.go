package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"time"
	"unicode/utf8"
)

const maxName = 256

var errNoDocument = errors.New("no such document")

type document struct {
	// Version counts the puts since the document was made.
	Version uint64    `json:"version"`
	Written time.Time `json:"written"`
	Text    string    `json:"text"`
}

// encode gives bytes that are hashed and go into snapshots, so they must not depend on the Go
// version or the process, as those of JSON and gob may.
func (d document) encode() []byte {
	b := binary.BigEndian.AppendUint64(nil, d.Version)
	b = binary.BigEndian.AppendUint64(b, uint64(d.Written.UnixMicro()))
	return append(b, d.Text...)
}

func decodeDocument(b []byte) document {
	written := time.UnixMicro(int64(binary.BigEndian.Uint64(b[8:]))).UTC()
	return document{binary.BigEndian.Uint64(b), written, string(b[16:])}
}

// command is a transaction: "put NAME TEXT", whose result is the new version, or "delete NAME".
type command struct {
	isDelete   bool
	name, text []byte
}

func parseCommand(tx []byte) (c command, _ error) {
	verb, rest, _ := bytes.Cut(tx, []byte(" "))
	c.name, c.text, _ = bytes.Cut(rest, []byte(" "))
	c.isDelete = string(verb) == "delete" && len(c.text) == 0
	switch {
	case !c.isDelete && string(verb) != "put":
		return c, errors.New(`write "put NAME TEXT" or "delete NAME"`)
	case len(c.name) == 0 || len(c.name) > maxName:
		return c, fmt.Errorf("a name has 1 to %d bytes, not %d", maxName, len(c.name))
	case !utf8.Valid(tx):
		return c, errors.New("names and texts must be UTF-8")
	}
	return c, nil
}

// check keeps out of the log all that the database would refuse: an error in Apply would stop every member.
func check(tx []byte) error {
	_, err := parseCommand(tx)
	return err
}
