package wire

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"strings"
	"testing"
)

// frameUnder returns a stream's first frame under a MAC.
func frameUnder(mac *MAC) []byte {
	var frame bytes.Buffer
	_, _, _ = (&frameWriter{stream: &frame, mac: mac}).write(status(9))
	return frame.Bytes()
}

// Member 1 writes raw bytes into its link with member 0, as could anyone who has
// broken TLS. The payloads' stream has no heartbeat for seconds, so its first frame is the test's.
func TestOnlyTheNextFrameOfThisPeerSessionAndStreamIsAccepted(t *testing.T) {
	type setting struct {
		from       func(sender, receiver int, c *conn, id stream) *MAC
		now, ended *conn
	}
	sound := func(s setting) []byte { return frameUnder(s.from(1, 0, s.now, payloadStream)) }
	for name, attempt := range map[string]struct {
		frames   func(setting) []byte
		accepted int
	}{
		"forged":    {frames: func(setting) []byte { return frameUnder(NewMAC([32]byte{1})) }},
		"replayed":  {frames: func(s setting) []byte { return bytes.Repeat(sound(s), 2) }, accepted: 1},
		"reflected": {frames: func(s setting) []byte { return frameUnder(s.from(0, 1, s.now, payloadStream)) }},
		"relayed":   {frames: func(s setting) []byte { return frameUnder(s.from(2, 0, s.now, payloadStream)) }},
		"from an earlier session": {frames: func(s setting) []byte {
			return frameUnder(s.from(1, 0, s.ended, payloadStream))
		}},
		"from the other stream": {frames: func(s setting) []byte { return frameUnder(s.from(1, 0, s.now, voteStream)) }},
		"too long":              {frames: func(setting) []byte { return binary.BigEndian.AppendUint32(nil, maxBody+1) }},
	} {
		t.Run(name, func(t *testing.T) {
			onBothNetworks(t, func(t *testing.T, network Network, configs []Config) {
				a, b := linked(t, network, configs)
				s := setting{ended: b.session(0).conn}
				s.ended.hangUp(nil)
				for _, p := range []*peer{a, b} {
					p.next("down")
					p.next("up")
				}
				s.now = b.session(0).conn
				s.from = func(sender, receiver int, c *conn, id stream) *MAC {
					p := pairOf(t, configs[sender], receiver)
					return p.mac(c, p.ours, id)
				}
				_, _ = s.now.payloads.Write(attempt.frames(s))
				for range attempt.accepted {
					a.next("receive")
				}
				if cause := a.next("down").cause; !errors.Is(cause, ErrBadFrame) {
					t.Fatalf("the session ended with %v", cause)
				}
			})
		})
	}
}

func pairOf(t *testing.T, cfg Config, peer int) *pair {
	cfg = cfg.withDefaults()
	c, err := newCredentials(&cfg)
	must(t, err)
	return c.with(cfg.Peers.Members[peer].Key)
}

func TestBothEndsLearnWhatDiffers(t *testing.T) {
	otherKey := func(c *Config) {
		c.Key = GenerateKey()
		c.Cluster.Members[c.Self].Key = c.Key.Public()
	}
	for name, c := range map[string]struct {
		change func(*Config)
		want   error
		names  string
	}{
		"key":           {otherKey, ErrWrongKey, "does not hold the key"},
		"setting":       {func(c *Config) { c.Cluster.Settings[0].Value = "other" }, ErrMismatch, `name is "`},
		"third's key":   {func(c *Config) { c.Cluster.Members[2].Key = GenerateKey().Public() }, ErrMismatch, "member 2's key"},
		"fewer members": {func(c *Config) { c.Cluster.Members = c.Cluster.Members[:2] }, ErrMismatch, "the members are"},
	} {
		for odd, role := range []string{"answerer", "caller"} {
			t.Run(name+" of the "+role, func(t *testing.T) {
				onBothNetworks(t, func(t *testing.T, network Network, configs []Config) {
					c.change(&configs[odd])
					for k, p := range []*peer{start(t, network, configs[0]), start(t, network, configs[1])} {
						if e := p.next("refused"); e.peer != 1-k || !errors.Is(e.cause, c.want) || !strings.Contains(e.cause.Error(), c.names) {
							t.Errorf("member %d refused peer %d with: %v", k, e.peer, e.cause)
						}
					}
				})
			})
		}
	}
}

// greet gives member 0 a hello, and returns its answer and its verdict.
func greet(t *testing.T, configs []Config, say func(*conn) *hello) (hello, error) {
	near, far := pipe()
	defer near.hangUp(nil)
	verdict, answerer := make(chan error, 1), start(t, NewMemory(), configs[0]).Endpoint.(*endpoint)
	go func() {
		_, err := answerer.identify(far)
		verdict <- err
	}()
	var answer hello
	must(t, errors.Join(binary.Write(near.votes, binary.BigEndian, say(near)), binary.Read(near.votes, binary.BigEndian, &answer)))
	return answer, <-verdict
}

func TestAHelloProvesNothingElsewhere(t *testing.T) {
	configs := configsAt(make([]string, 3))
	between := func(sender, receiver int) *pair { return pairOf(t, configs[sender], receiver) }
	if _, err := greet(t, configs, func(c *conn) *hello { return between(1, 0).hello(c) }); err != nil {
		t.Fatalf("a sound hello: %v", err)
	}
	for name, say := range map[string]func(*conn) *hello{
		"from another connection": func(*conn) *hello { other, _ := pipe(); return between(1, 0).hello(other) },
		"meant for another":       func(c *conn) *hello { return between(1, 2).hello(c) },
		"the answerer's own":      func(c *conn) *hello { return between(0, 1).hello(c) },
		"of the answerer to itself": func(c *conn) *hello {
			return between(0, 0).hello(c)
		},
		"under another's key": func(c *conn) *hello {
			p := between(1, 0)
			p.self, p.ours = 2, configs[2].Key.Public()
			return p.hello(c)
		},
	} {
		if answer, err := greet(t, configs, say); !errors.Is(err, ErrWrongKey) || answer != (hello{Version: version}) {
			t.Errorf("a hello %s got %+v and %v", name, answer, err)
		}
	}
}

func TestACallerRefusesItsOwnHello(t *testing.T) {
	near, far := pipe()
	defer near.hangUp(nil)
	go func() { _, _ = io.Copy(far.votes, far.votes) }()
	if err := pairOf(t, configsAt(make([]string, 2))[1], 0).call(near); !errors.Is(err, ErrWrongKey) {
		t.Fatalf("a mirror passed for member 0: %v", err)
	}
}

func TestAnotherVersionIsNamed(t *testing.T) {
	answer, err := greet(t, configsAt(make([]string, 2)), func(*conn) *hello { return &hello{Version: 7, Member: 1} })
	if !errors.Is(err, ErrMismatch) || !strings.Contains(err.Error(), "2 here and 7 there") || answer.Version != version {
		t.Fatalf("got %+v and %v", answer, err)
	}
}
