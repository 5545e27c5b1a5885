// Package callback calls an embedder's code, which may panic or end its goroutine
// with runtime.Goexit instead of returning.
package callback

import (
	"fmt"
	"reflect"
	"runtime/debug"
)

// Crash describes a call that did not return.
type Crash struct {
	// Reason names the callback, and says what it did.
	Reason string
	Stack  string
}

func (c *Crash) Error() string { return c.Reason + "\n" + c.Stack }

// Guard makes a call, and tells crashed if it does not return. It recovers from a
// panic, but nothing can stop a Goexit: then Guard does not return either.
func Guard(name string, call func(), crashed func(*Crash)) {
	returned := false
	defer func() {
		if returned {
			return
		}
		reason := name + " called runtime.Goexit"
		if value := recover(); value != nil {
			reason = fmt.Sprintf("%s panicked: %v", name, value)
		}
		crashed(&Crash{reason, string(debug.Stack())})
	}()
	call()
	returned = true
}

// Isolate makes a call on a goroutine of its own, and so outlasts a Goexit too. It
// returns the call's error, or a [Crash].
func Isolate(name string, call func() error) (err error) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		Guard(name, func() { err = call() }, func(c *Crash) { err = c })
	}()
	<-done
	return err
}

// HoldsNil reports whether an interface that is not nil itself holds a nil.
func HoldsNil(value any) bool {
	switch v := reflect.ValueOf(value); v.Kind() {
	case reflect.Pointer, reflect.Func, reflect.Map, reflect.Slice, reflect.Chan:
		return v.IsNil()
	default:
		return false
	}
}
