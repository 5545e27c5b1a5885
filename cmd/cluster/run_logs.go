package main

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
)

// nodeLogs holds a file for each correct node's own log. It is empty without --logs.
type nodeLogs map[int]*nodeLog

type nodeLog struct {
	file *os.File
	w    *bufio.Writer
}

func createNodeLogs(dir string, cluster testbed.Config, inputs []string) (nodeLogs, error) {
	logs := nodeLogs{}
	if dir == "" {
		return logs, nil
	}
	path := func(node int) string { return filepath.Join(dir, fmt.Sprintf("node%d.txt", node)) }
	for node := cluster.Faulty; node < cluster.N; node++ {
		if isOneOf(path(node), inputs) {
			return nil, usageErrorf("--logs would overwrite the input %s: choose another folder", path(node))
		}
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, usageErrorf("--logs: %w", err)
	}
	for node := cluster.Faulty; node < cluster.N; node++ {
		file, err := os.Create(path(node))
		if err != nil {
			return nil, errors.Join(usageErrorf("--logs: %w", err), logs.close())
		}
		logs[node] = &nodeLog{file, bufio.NewWriterSize(file, 64<<10)}
	}
	return logs, nil
}

func isOneOf(path string, others []string) bool {
	info, err := os.Stat(path)
	return err == nil && slices.ContainsFunc(others, func(other string) bool {
		otherInfo, err := os.Stat(other)
		return err == nil && os.SameFile(info, otherInfo)
	})
}

func (logs nodeLogs) append(node int, b *dbft.Block) error {
	log := logs[node]
	if log == nil {
		return nil
	}
	writeTxLines(log.w, b.Txs)
	return log.w.Flush()
}

func (logs nodeLogs) close() (err error) {
	for _, log := range logs {
		err = errors.Join(err, log.file.Close())
	}
	return err
}
