package clusterfile

import (
	"cmp"
	"crypto/rand"
	"errors"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/node/store/vfs"
)

// The files of a node's folder.
const (
	ClusterName  = "cluster.toml"
	SettingsName = "node.toml"
	KeyName      = "node.key"
	TokenName    = "token"
	DataName     = "data"
	// AppName is the folder of an embedder's application. AppLockName guards it, and stays as a mark.
	AppName     = "app"
	AppLockName = "app.lock"
	// EntryName is what keygen printed, which is public.
	EntryName = "entry.toml"
	// FirstStartName marks a member that has never run, and so needs no data.
	FirstStartName = "first-start"
	// These are in the data folder, the only one that a node must be able to write to. ControlName has
	// the address at which a running node takes approvals, and RemovedName marks a former member.
	ControlName = "control"
	RemovedName = "removed"
)

// Node is the content of a member's folder, apart from its data.
type Node struct {
	Dir      string
	Cluster  *Cluster
	Key      dbft.PrivateKey
	Self     int
	Settings Settings
}

// IsNodeDir reports whether a folder is a member's.
func IsNodeDir(dir string) bool {
	return Exists(filepath.Join(dir, KeyName)) || Exists(filepath.Join(dir, SettingsName))
}

// Exists reports whether there is something at a path.
func Exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// NotNodeDir explains that a folder is no member's.
func NotNodeDir(dir string) error {
	if nodes := nodeDirsIn(dir); len(nodes) > 0 {
		return mistakeIn(dir, "this folder holds a whole cluster; name one node's folder, such as %s", nodes[0])
	} else if IsAddress(dir) {
		return mistakeIn(dir, "this is an address, where a node's folder on this machine belongs")
	} else if !Exists(dir) {
		return mistakeIn(dir, "no such folder; `cluster init` or `cluster keygen` makes one")
	}
	return mistakeIn(dir, "this is no node's folder, for it has no %s; `cluster init` or `cluster keygen` makes one", KeyName)
}

// LoadNode reads a member's folder, and fills in the settings' default addresses.
func LoadNode(dir string) (*Node, error) { return loadNode(dir, filepath.Join(dir, ClusterName)) }

// LoadRunningNode is LoadNode for a node that has read its cluster file. An edit may have made that
// another cluster's since, and a shell empties it before `cluster invite NODEDIR > NODEDIR/cluster.toml`.
func LoadRunningNode(dir string) (*Node, error) {
	n, err := LoadNode(dir)
	if err == nil && identityIn(dir, n.Cluster.Identity()) == n.Cluster.Identity() || err != nil && !isEmpty(filepath.Join(dir, ClusterName)) {
		return n, err
	} else if Exists(RememberedPath(dir)) {
		return loadNode(dir, RememberedPath(dir))
	}
	return n, err
}

func isEmpty(path string) bool {
	info, err := os.Stat(path)
	return err != nil || info.Size() == 0
}

func loadNode(dir, clusterPath string) (*Node, error) {
	key, err := loadKey(dir)
	if err != nil {
		return nil, err
	}
	n := &Node{Dir: dir, Key: key}
	if n.Cluster, err = loadCluster(clusterPath, dir); errors.Is(err, fs.ErrNotExist) {
		return nil, mistakeIn(n.Path(ClusterName), "no such file; put the cluster file there, with every member's entry, or to join a running cluster what `cluster invite` prints")
	} else if err != nil {
		return nil, err
	}
	self, ok := n.Cluster.find(key.Public())
	if n.Self = self.Number; !ok {
		return nil, n.unlisted()
	}
	if n.Settings, err = loadSettings(n.Path(SettingsName)); err != nil {
		return nil, err
	}
	n.fillAddresses()
	return n, nil
}

// unlisted explains that the cluster file gives the node no number.
func (n *Node) unlisted() error {
	advice := "for a new cluster, add its entry; to join a running one, have that approved, and then take the file from `cluster invite`"
	if Exists(n.RemovalPath()) {
		advice = "this member has been removed"
	} else if n.Cluster.Invitation != nil {
		advice = "its addition was not decided when `cluster invite` printed this file, or it has been removed; `cluster members` shows which"
	} else if len(n.Cluster.Moved) > 0 {
		advice = "an appended entry only gives an address, and a later member takes its file from `cluster invite`"
	} else if Exists(RememberedPath(n.Dir)) {
		advice = "put its entry back"
	}
	return mistakeIn(n.Path(ClusterName), "no member has this node's public key, key = %q; %s", n.Key.Public(), advice)
}

func loadKey(dir string) (key dbft.PrivateKey, err error) {
	path := filepath.Join(dir, KeyName)
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) && !IsNodeDir(dir) {
		return key, NotNodeDir(dir)
	}
	secret, err := readSecret(path)
	if err != nil {
		return key, err
	}
	if key, err = dbft.ParsePrivateKey(secret); err != nil {
		return key, mistakeIn(path, "this is not a key of 64 hexadecimal digits; restore the file from its backup")
	}
	return key, nil
}

// LoadEntry returns a member's entry as its cluster file has it, or else as keygen printed
// it. If neither can be read, only the key is set.
func LoadEntry(dir string) (Member, error) {
	key, err := loadKey(dir)
	if err != nil {
		return Member{}, err
	}
	for _, name := range []string{ClusterName, EntryName} {
		if c, err := loadCluster(filepath.Join(dir, name), dir); err == nil {
			if m, ok := c.find(key.Public()); ok {
				return Member{m.Name, m.Member}, nil
			}
		}
	}
	return Member{Member: dbft.Member{Key: key.Public()}}, nil
}

// Entry returns the node's own, as its cluster file has it.
func (n *Node) Entry() Member {
	members := n.Cluster.numbered()
	self := members[slices.IndexFunc(members, func(m dbft.EpochMember) bool { return m.Number == n.Self })]
	return Member{self.Name, self.Member}
}

func (n *Node) fillAddresses() {
	listen := n.Entry().Address
	host, port, _ := net.SplitHostPort(listen)
	// A host's own name often leads to a loopback address, or to a router.
	if _, err := netip.ParseAddr(host); err != nil && !strings.EqualFold(host, "localhost") {
		listen = ":" + port
	}
	n.Settings.Listen = cmp.Or(n.Settings.Listen, listen)
	n.Settings.HTTP = cmp.Or(n.Settings.HTTP, "127.0.0.1:"+port)
}

// Path returns the path of a file in the folder.
func (n *Node) Path(name string) string { return filepath.Join(n.Dir, name) }

// URL returns where the node's API is reached from its own machine.
func (n *Node) URL() string {
	scheme := "http://"
	if n.Settings.TLSCert != "" {
		scheme = "https://"
	}
	host, port, _ := net.SplitHostPort(n.Settings.HTTP)
	if IsWildcard(host) {
		host = "127.0.0.1"
	}
	return scheme + net.JoinHostPort(strings.Replace(host, "%", "%25", 1), port)
}

// Command says, for a message, how the node is started.
func (n *Node) Command() string {
	if Exists(n.Path(AppLockName)) {
		return "YOUR-PROGRAM " + n.Dir
	}
	return "cluster node " + n.Dir
}

// ReadToken reads the HTTP token in a file, or returns "" for the path "".
func ReadToken(path string) (string, error) {
	const minSize = 16
	if path == "" {
		return "", nil
	}
	token, err := readSecret(path)
	if err == nil && (len(token) < minSize || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' })) {
		return "", mistakeIn(path, "a token is one word of %d or more ASCII characters, chosen at random", minSize)
	}
	return token, err
}

func readSecret(path string) (string, error) {
	content, err := ReadText(path)
	if err != nil {
		return "", err
	}
	// Windows has no such modes. A group may read: container mounts need that.
	if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() && info.Mode().Perm()&0o007 != 0 && runtime.GOOS != "windows" {
		return "", mistakeIn(path, "every user of this machine has access to this secret (mode %04o); run chmod 600 on it", info.Mode().Perm())
	}
	return strings.TrimSpace(string(content)), nil
}

const firstStartNote = `This member has never run. Its first start makes the data folder and removes this file.
Never restore this file from a backup: it would let a member that has lost its data forget its votes.
`

// CreateNode makes the folder of a new member, which lacks only the cluster file.
// The folder must be new or empty.
func CreateNode(dir string, key dbft.PrivateKey) error { return createNode(dir, key, "") }

func createNode(dir string, key dbft.PrivateKey, retain string) error {
	if err := makeEmptyDir(dir, 0o700); err != nil {
		return err
	}
	return errors.Join(
		WriteNew(filepath.Join(dir, KeyName), key.Export()+"\n", 0o600),
		WriteNew(filepath.Join(dir, TokenName), rand.Text()+"\n", 0o600),
		WriteNew(filepath.Join(dir, SettingsName), newSettings(retain), 0o644),
		WriteNew(filepath.Join(dir, FirstStartName), firstStartNote, 0o644),
	)
}

// CreateCluster makes a cluster of n nodes on 127.0.0.1, from basePort up, in a
// folder that must be new or empty. retain, unless empty, goes into their settings.
func CreateCluster(dir, name string, n, basePort int, retain string) (*Cluster, error) {
	if err := makeEmptyDir(dir, 0o755); err != nil {
		return nil, err
	}
	c := &Cluster{Name: name, MaxTxSize: dbft.DefaultMaxTxSize, Pipeline: dbft.DefaultPipeline, KeyHorizon: dbft.DefaultKeyHorizon}
	for i := range n {
		key := dbft.GenerateKey()
		if err := createNode(NodeDir(dir, i), key, retain); err != nil {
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
