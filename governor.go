package dbft

import "github.com/dbft/dbft/internal/node/chain"

// Governor is an [App] that decides on the members by its own transactions. Its node approves what it
// wants and nothing else, so Approve and Withdraw fail there.
type Governor interface {
	App
	// WantedChange returns the change that the App's state calls for, or the zero Change. It is called
	// between blocks, and must be quick. The node keeps its approval equal to the answer, across
	// restarts and epochs, and heeds none while the App applies old blocks again.
	// A change that has been made, or is not possible, counts as none.
	WantedChange() Change
}

// checkWanted checks each change once, since an App may want it for many blocks.
func checkWanted(app Governor) func() (chain.Change, error) {
	var last Change
	var flaw error
	return func() (chain.Change, error) {
		if c := app.WantedChange(); c != last {
			last, flaw = c, c.Check()
		}
		return last.internal(), flaw
	}
}
