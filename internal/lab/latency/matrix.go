// Package latency describes the delays between the sites of a cluster, and adds
// them to a network. It also limits the members' uplinks.
//
// Three matrices are built in. The DBFT paper names the five sites of five-dc and
// gives the range of its pings: 22 to 71 ms within a continent and 91 to 164 ms
// across. Those four figures are the paper's. Which pairs they belong to and the
// six other pairs are assumed, and so is every figure of one-dc and 14-regions.
package latency

import (
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"
)

// The built-in matrices.
const (
	OneDC           = "one-dc"
	FiveDC          = "five-dc"
	FourteenRegions = "14-regions"
)

// MaxDelay is the longest one-way delay that a matrix may hold.
const MaxDelay = time.Minute

//go:embed builtin/*.csv
var builtin embed.FS

// Matrix holds the one-way delays between sites. Nodes are dealt to the sites in
// turn. The zero Matrix delays nothing.
type Matrix struct {
	// Name is the built-in's name, or the file's.
	Name  string
	Sites []string
	// OneWay[a][b] is the delay from site a to site b. The diagonal is the delay
	// between two nodes at one site.
	OneWay [][]time.Duration
}

// Names lists the built-in matrices.
func Names() []string { return []string{OneDC, FiveDC, FourteenRegions} }

// Uniform returns the matrix with the same one-way delay on every link.
func Uniform(delay time.Duration) Matrix {
	return Matrix{Name: delay.String(), Sites: []string{"all"}, OneWay: [][]time.Duration{{delay}}}
}

// Load returns the built-in matrix of that name, or else reads that file by [Parse].
func Load(name string) (Matrix, error) {
	var file fs.File
	var err error
	if slices.Contains(Names(), name) {
		file, err = builtin.Open("builtin/" + name + ".csv")
	} else {
		file, err = os.Open(name)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return Matrix{}, fmt.Errorf("%w; give a CSV file or one of %s", err, strings.Join(Names(), ", "))
	} else if err != nil {
		return Matrix{}, err
	}
	defer file.Close()
	return Parse(name, file)
}

// Delay returns the one-way delay between two nodes, which is zero to oneself.
func (m Matrix) Delay(from, to int) time.Duration {
	sites := len(m.OneWay)
	if sites == 0 || from == to {
		return 0
	}
	return m.OneWay[from%sites][to%sites]
}

// Max returns the longest one-way delay.
func (m Matrix) Max() time.Duration {
	var longest time.Duration
	for _, row := range m.OneWay {
		longest = max(longest, slices.Max(row))
	}
	return longest
}
