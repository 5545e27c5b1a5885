package crashtest

import (
	"fmt"
	"math/rand/v2"
	"net"
	"testing"

	"github.com/dbft/dbft/internal/test/testnode"
)

const members = 4

var must, patient, eventually = testnode.Must, testnode.Patient, testnode.Eventually

func TestMain(m *testing.M) { testnode.Main(m) }

// startProcesses starts a cluster on loopback. Its ports lie below those that the
// system hands out, so they stay free while a node is down.
func startProcesses(t *testing.T) (*testnode.Cluster, *testnode.Clients) {
	var addresses []string
	for port := 12000 + rand.IntN(8000); len(addresses) < members; port++ {
		address := fmt.Sprint("127.0.0.1:", port)
		if socket, err := net.ListenPacket("udp", address); err == nil {
			addresses = append(addresses, address)
			must(t, socket.Close())
		} else if port > 20100 {
			t.Fatal(err)
		}
	}
	c := testnode.New(t, addresses)
	c.Start(c.All()...)
	return c, testnode.NewClients(c)
}
