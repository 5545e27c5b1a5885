package clusterfile

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strconv"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/node/store/vfs"
)

const firstStartNote = `This member has never run. Its first start makes the data folder and removes this file.
Never restore this file from a backup: it would let a member that has lost its data forget its votes.
`

// CreateNode makes the folder of a new member, which lacks only the cluster file.
// The folder must be new or empty.
func CreateNode(dir string, key dbft.PrivateKey) error {
	if err := makeEmptyDir(dir, 0o700); err != nil {
		return err
	}
	return errors.Join(
		WriteNew(filepath.Join(dir, KeyName), key.Export()+"\n", 0o600),
		WriteNew(filepath.Join(dir, TokenName), rand.Text()+"\n", 0o600),
		WriteNew(filepath.Join(dir, SettingsName), settingsTemplate, 0o644),
		WriteNew(filepath.Join(dir, FirstStartName), firstStartNote, 0o644),
	)
}

// CreateCluster makes a cluster of n nodes on 127.0.0.1, from basePort up, in a
// folder that must be new or empty.
func CreateCluster(dir, name string, n, basePort int) (*Cluster, error) {
	if err := makeEmptyDir(dir, 0o755); err != nil {
		return nil, err
	}
	c := &Cluster{Name: name, MaxTxSize: dbft.DefaultMaxTxSize, Pipeline: dbft.DefaultPipeline, KeyHorizon: dbft.DefaultKeyHorizon}
	for i := range n {
		key := dbft.GenerateKey()
		if err := CreateNode(NodeDir(dir, i), key); err != nil {
			return nil, err
		}
		address := net.JoinHostPort("127.0.0.1", strconv.Itoa(basePort+i))
		c.Members = append(c.Members, Member{filepath.Base(NodeDir(dir, i)), dbft.Member{Address: address, Key: key.Public()}})
	}
	file := c.String()
	for i := range n {
		if err := WriteNew(filepath.Join(NodeDir(dir, i), ClusterName), file, 0o644); err != nil {
			return nil, err
		}
	}
	return c, WriteNew(filepath.Join(dir, ClusterName), file, 0o644)
}

func makeEmptyDir(dir string, mode fs.FileMode) error {
	if entries, _ := os.ReadDir(dir); len(entries) > 0 {
		return mistakeIn(dir, "the folder already exists and is not empty, and nothing is ever overwritten; choose a new one")
	}
	err := os.MkdirAll(filepath.Dir(filepath.Clean(dir)), 0o755)
	if err == nil {
		err = os.MkdirAll(dir, mode)
	}
	if err != nil {
		return mistakeIn(dir, "cannot make the folder: %w", errors.Unwrap(err))
	}
	return vfs.OS{}.SyncDir(filepath.Dir(filepath.Clean(dir)))
}

// WriteNew durably writes a file that does not exist yet.
func WriteNew(path, content string, mode fs.FileMode) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	_, err = file.WriteString(content)
	return errors.Join(err, file.Sync(), file.Close(), vfs.OS{}.SyncDir(filepath.Dir(path)))
}
