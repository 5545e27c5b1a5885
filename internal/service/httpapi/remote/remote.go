// Package remote is a node as its clients see it: the JSON of its HTTP API, and single
// calls to it. The server takes the JSON's types from here, so that a client links no
// server. Their fields may be added to, and are never renamed or removed.
//
// A call takes the node for a possible liar: it follows no redirect, bounds what it
// reads, and passes on no control character. Package client adds retries and confirmation.
package remote

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
	"unicode"

	"github.com/dbft/dbft"
)

// DefaultMaxBlockSize is the default of Node.MaxBlockSize. It fits the largest block of any
// cluster with the default MaxTxSize, and of 16 members with the greatest.
const DefaultMaxBlockSize = 512 << 20

// maxAnswer bounds every answer, but for a block and results.
const maxAnswer = 8 << 20

// Node is one node's API.
type Node struct {
	URL string
	// MaxBlockSize bounds the JSON of one block.
	MaxBlockSize int

	token  string
	client http.Client
	// garbles102 is set once a proxy has shown that it does.
	garbles102 atomic.Bool
}

// New takes a URL, or a host:port for plain HTTP. The client may be nil.
func New(address, token string, client *http.Client) (*Node, error) {
	token, err := CleanToken(token)
	if err != nil {
		return nil, err
	}
	full := trim(address)
	if !strings.Contains(address, "://") {
		full = "http://" + full
	}
	u, err := url.Parse(full)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.User != nil || u.RawQuery+u.Fragment != "" {
		return nil, fmt.Errorf("%q is not a node's URL, such as http://127.0.0.1:7400", address)
	}
	u.Host = strings.ToLower(u.Host)
	n := &Node{URL: strings.TrimRight(u.String(), "/"), MaxBlockSize: DefaultMaxBlockSize, token: token, client: *cmp.Or(client, &http.Client{})}
	n.client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return n, nil
}

// CleanToken drops the blanks that files and shells leave round a token, and refuses what no header can carry.
func CleanToken(token string) (string, error) {
	token = trim(token)
	if i := strings.IndexFunc(token, unicode.IsControl); i >= 0 {
		return "", fmt.Errorf("the token holds a line break or another control character, at byte %d; a token is one word", i+1)
	}
	return token, nil
}

func trim(text string) string {
	return strings.TrimFunc(text, func(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' })
}

// Status asks for the node's status.
func (n *Node) Status(ctx context.Context) (Status, error) {
	return call[Status](ctx, n, "/v1/status", nil, maxAnswer)
}

// Submit commits transactions, and returns one receipt for each.
func (n *Node) Submit(ctx context.Context, txs []Tx, order Order) ([]dbft.Receipt, error) {
	outcomes, err := n.Execute(ctx, txs, order)
	return ReceiptsOf(outcomes), err
}

// Execute commits transactions, and returns one outcome for each.
func (n *Node) Execute(ctx context.Context, txs []Tx, order Order) ([]Outcome, error) {
	body, err := json.Marshal(txs)
	if err != nil {
		return nil, err
	}
	if n.garbles102.Load() {
		order.Taken = nil
	}
	room := 0
	if order.Results {
		room = MaxResultBytes
	}
	answer, err := call[Receipts](n.listen(ctx, order), n, "/v1/txs?result_bytes="+strconv.Itoa(room), &post{body, order}, maxAnswer+room)
	if err == nil && len(answer.Receipts) != len(txs) {
		return nil, n.named(fmt.Errorf("gave %d receipts for %d transactions", len(answer.Receipts), len(txs)))
	}
	return answer.Receipts, err
}

// Block asks for one block.
func (n *Node) Block(ctx context.Context, height uint64) (*dbft.Block, error) {
	block, err := call[Block](ctx, n, "/v1/blocks/"+strconv.FormatUint(height, 10), nil, n.MaxBlockSize)
	if err != nil {
		return nil, n.orPruned(err, height)
	}
	return n.checked(&block, height)
}

func (n *Node) checked(block *Block, height uint64) (*dbft.Block, error) {
	if block.Height != height {
		return nil, n.named(fmt.Errorf("gave block %d for %d", block.Height, height))
	}
	return block.ToBlock(), nil
}

func call[T any](ctx context.Context, n *Node, path string, p *post, limit int) (result T, _ error) {
	answer, err := n.open(ctx, path, p)
	if err != nil {
		return result, err
	}
	defer answer.Body.Close()
	content, err := io.ReadAll(io.LimitReader(answer.Body, int64(limit)+1))
	if len(content) > limit {
		err = fmt.Errorf("the answer is over %d bytes", limit)
	} else if err == nil {
		err = json.Unmarshal(content, &result)
	}
	return result, n.named(err)
}

type post struct {
	body  []byte
	order Order
}

// open sends a GET, or else the POST that it is given, and returns the answer if it is a 200.
func (n *Node) open(ctx context.Context, path string, p *post) (*http.Response, error) {
	method, body := http.MethodGet, []byte(nil)
	if p != nil {
		method, body = http.MethodPost, p.body
	}
	request, err := http.NewRequestWithContext(ctx, method, n.URL+path, bytes.NewReader(body))
	if err != nil {
		return nil, n.named(err)
	}
	if p != nil {
		request.Header.Set("Content-Type", "application/json")
		p.order.describe(request.Header)
	}
	if n.token != "" {
		request.Header.Set("Authorization", "Bearer "+n.token)
	}
	response, err := n.client.Do(request)
	if err != nil {
		return nil, n.named(cmp.Or(errors.Unwrap(err), err)) // without the URL, which named adds
	}
	if response.StatusCode == http.StatusOK {
		return response, nil
	}
	defer response.Body.Close()
	return nil, n.named(readRefusal(response))
}

// named says which node an error is about.
func (n *Node) named(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", n.URL, err)
}

// Printable makes a node's text safe for a terminal or a log, and at most 500 characters long.
func Printable(text string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsGraphic(r) {
			return unicode.ReplacementChar
		}
		return r
	}, fmt.Sprintf("%.500s", text))
}

// maxSilence is many times the pause between a node's heartbeats.
const maxSilence = 15 * time.Second

var errSilent = fmt.Errorf("sent nothing for %v", maxSilence)

// Stream calls each with the blocks from a height on, in order, and returns its first
// error. From 0 means from the first that the node keeps. Unless it is to follow, it ends
// with the last block that the node has now.
func (n *Node) Stream(ctx context.Context, from uint64, follow bool, each func(*dbft.Block) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := time.AfterFunc(maxSilence, func() { cancel(errSilent) })
	defer silence.Stop()

	height := from
	answer, err := n.open(ctx, fmt.Sprintf("/v1/blocks?from=%d&follow=%t", height, follow), nil)
	if err != nil {
		return n.orPruned(err, height)
	}
	defer answer.Body.Close()
	lines := bufio.NewScanner(watchedReader{answer.Body, silence})
	lines.Buffer(nil, n.MaxBlockSize)
	for lines.Scan() {
		if len(lines.Bytes()) == 0 {
			continue
		}
		var line struct {
			Block
			Error
		}
		if err := json.Unmarshal(lines.Bytes(), &line); err != nil {
			return n.named(cmp.Or(lines.Err(), err))
		} else if line.FirstHeight > height {
			return n.named(&dbft.PrunedError{Height: height, First: line.FirstHeight})
		} else if line.Error.Error != "" {
			return n.named(errors.New(Printable(line.Error.Error)))
		}
		height = cmp.Or(height, line.Height, 1)
		block, err := n.checked(&line.Block, height)
		if err == nil {
			err = each(block)
		}
		if err != nil {
			return err
		}
		height++
	}
	last, _ := strconv.ParseUint(answer.Header.Get(HeightHeader), 10, 64) // an older node does not say
	first, _ := strconv.ParseUint(answer.Header.Get(FromHeader), 10, 64)
	if lines.Err() == nil && (follow || cmp.Or(height, first, 1) <= last) {
		return n.named(io.ErrUnexpectedEOF)
	}
	return n.named(lines.Err())
}

// watchedReader runs a timer during each Read, and not while the caller is busy.
type watchedReader struct {
	io.Reader
	silence *time.Timer
}

func (r watchedReader) Read(p []byte) (int, error) {
	r.silence.Reset(maxSilence)
	defer r.silence.Stop()
	return r.Reader.Read(p)
}
