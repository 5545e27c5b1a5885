package wire

import (
	"errors"
	"fmt"
	"io"
	"net"
	"slices"

	"github.com/quic-go/quic-go"
)

// Why this end closes a connection.
var (
	errReplaced      = errors.New("a newer connection took its place")
	errSpare         = errors.New("the pair has a connection already")
	errSilent        = errors.New("timeout: nothing came from the peer")
	errStalled       = errors.New("small packets arrive and data does not: the path's MTU has fallen, or it loses much")
	errSlowHandshake = errors.New("timeout: the peer did not finish the handshake")
	errUnlisted      = errors.New("the peer is no longer a member")
	errTurnedAway    = errors.New("the peer says that this member was removed from the cluster")
)

// farewell is a cause, and how the other end puts it.
type farewell struct {
	cause error
	text  string
}

// farewells are sent as QUIC's error codes: each its index plus one, and 0 for any other cause.
var farewells = []farewell{
	{net.ErrClosed, "it is stopping"},
	{errReplaced, "it has a newer connection with this member"},
	{errSilent, "nothing from here reaches it"},
	{errStalled, "only small packets from here reach it: the path's MTU has fallen, or it loses much"},
	{errSlowHandshake, "the handshake took too long"},
	{errTooManyCalls, "it has too many callers"},
	{ErrBacklog, "this member reads too slowly"},
	{ErrBadFrame, "it got a bad frame"},
	{ErrRunningTwice, "it meets this member in two processes"},
	{errUnlisted, "it no longer lists this member"},
}

func hangUp(c *quic.Conn, cause error) {
	code := slices.IndexFunc(farewells, func(f farewell) bool { return errors.Is(cause, f.cause) }) + 1
	_ = c.CloseWithError(quic.ApplicationErrorCode(code), "")
}

// farewellIn returns what a peer that has hung up gave as its reason.
func farewellIn(err error) (_ farewell, hungUp bool) {
	e, ok := errors.AsType[*quic.ApplicationError](err)
	if !ok || !e.Remote {
		return farewell{}, false
	}
	if index := uint64(e.ErrorCode) - 1; index < uint64(len(farewells)) {
		return farewells[index], true
	}
	return farewell{text: "it gave no reason"}, true
}

// explained is an error of the transport, in an operator's words.
type explained struct {
	text  string
	cause error
}

func (e explained) Error() string { return e.text }

func (e explained) Unwrap() error { return e.cause }

// explain says why a connection ended. It repeats no text that the peer chose.
func explain(err error) error {
	const hungUp = "the peer hung up"
	if f, ok := farewellIn(err); ok {
		return explained{hungUp + ": " + f.text, err}
	}
	if e, ok := errors.AsType[*quic.TransportError](err); ok && e.Remote {
		return explained{fmt.Sprintf("%s with the QUIC error %v", hungUp, e.ErrorCode), err}
	} else if ok && e.ErrorCode == quic.InternalError { // the socket's
		return explained{e.ErrorMessage, err}
	}
	switch {
	case errors.As(err, new(*quic.StatelessResetError)):
		return explained{"the peer has forgotten the connection, as after a restart", err}
	case errors.As(err, new(*quic.IdleTimeoutError)), errors.As(err, new(*quic.HandshakeTimeoutError)):
		return explained{"timeout: no answer", err}
	case errors.Is(err, quic.ErrTransportClosed):
		return explained{"this member's socket has failed", err}
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, io.ErrClosedPipe):
		return explained{hungUp, err}
	}
	return err
}
