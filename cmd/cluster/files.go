package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"

	"github.com/spf13/cobra"

	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/internal/text"
)

func oneFolder(_ *cobra.Command, args []string) error {
	if len(args) > 1 {
		return cmp.Or(noAddresses(args...), fmt.Errorf("name one folder, not %d", len(args)))
	} else if len(args) == 0 || args[0] == "" {
		return errors.New("name a folder")
	}
	return noAddresses(args...)
}

// plainAddress matches a URL, and a host that is localhost, empty, dotted or in brackets.
var plainAddress = regexp.MustCompile(`://|^\s*(localhost:|:|\[|[^:]*\.[^:]*:)`)

// noAddresses keeps a command from making a folder named "127.0.0.1:7400", or looking for one.
// A name such as "run-12:30" passes, although it could be a host's.
func noAddresses(paths ...string) error {
	isAddress := func(path string) bool { return clusterfile.IsAddress(path) && plainAddress.MatchString(path) }
	if i := slices.IndexFunc(paths, isAddress); i >= 0 {
		return fmt.Errorf("%q is an address, where a path on this machine belongs; if it is meant as a path, start it with ./", paths[i])
	}
	return nil
}

// openInput reads the files that a command names, or stdin without any.
func openInput(cmd *cobra.Command, source text.Source) (*text.Input, error) {
	if source.Stdin = cmd.InOrStdin(); len(source.Files) == 0 {
		source.Files = []string{text.Stdin}
	}
	for _, name := range source.Files {
		if err := text.CheckFile(name); err != nil {
			return nil, usageError{err}
		} else if file, ok := source.Stdin.(*os.File); ok && name == text.Stdin && isTerminal(file) {
			cmd.PrintErrln("Type one transaction a line, and end with Ctrl-D.")
		}
	}
	input, err := source.Open(cmd.Context())
	return input, asUsage(err)
}

// inputError reports an input that was cut short, after its earlier lines have committed.
func inputError(input *text.Input, committed int) error {
	if input.Err() == nil {
		return nil
	}
	return usageErrorf("%w; stopped there, with %s committed", input.Err(), counted(committed, "transaction"))
}

// outputFiles are made before the work starts, so that a wrong path costs no run.
type outputFiles []*os.File

// create returns no writer for the path "".
func (files *outputFiles) create(flag, path string) (io.Writer, error) {
	if path == "" {
		return nil, nil
	}
	file, err := os.Create(path)
	if err != nil {
		return nil, usageErrorf("--%s: %w", flag, err)
	}
	*files = append(*files, file)
	return file, nil
}

// close adds the files' errors to a command's.
func (files *outputFiles) close(err *error) {
	for _, file := range *files {
		*err = cmp.Or(*err, file.Close())
	}
}

func isSameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}
