package callback

import "errors"

// ErrAhead means that an application holds blocks that its cluster has not made.
var ErrAhead = errors.New("the application is ahead of the chain")
