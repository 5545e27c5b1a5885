package wire

import (
	"bytes"
	"encoding/hex"
	"errors"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/dbft/dbft/instance"
)

const testMaxPayload = 1 << 20

func withPayload(kind Kind, number uint64, payload []byte) Message {
	return Message{Kind: kind, Slot: Slot{Number: number}, Payload: payload, Digest: instance.Sum(payload)}
}

func randomMessages(random *rand.Rand, count int) []Message {
	kinds := []Kind{Init, Echo, Ready, Fetch, Answer, Est, Coord, Aux, Status, Starving, Vouch, GetBlock, Header, Part, Join, Retired}
	for k := Refuse; k.IsNotice(); k++ {
		kinds = append(kinds, k)
	}
	var msgs []Message
	var epoch uint32
	for len(msgs) < count {
		m := Message{Kind: kinds[random.IntN(len(kinds))], Slot: Slot{Lane: Lane(random.IntN(6)), Number: random.Uint64() >> random.IntN(64)}}
		if random.IntN(4) == 0 {
			epoch = random.Uint32() >> random.IntN(33)
		}
		if hasRound(m.Kind) {
			m.Round, m.Bits = random.IntN(300), instance.Bits(random.IntN(4))
		}
		for range 1 + random.IntN(3)*random.IntN(5) { // alike, so that runs form
			if hasIndex(m.Kind) {
				m.Index = (m.Index + random.IntN(60)) % instance.MaxMembers
			}
			if hasDigest(m.Kind) {
				m.Digest = instance.Sum([]byte{byte(random.Uint32())})
			}
			if m.Kind.HasPayload() {
				m.Payload = bytes.Repeat([]byte{byte(random.Uint32())}, random.IntN(1<<random.IntN(18)))
				m.Digest = instance.Sum(m.Payload)
			}
			m.Epoch = epoch + uint32(random.IntN(20)/19) // also within a run
			msgs = append(msgs, m)
		}
	}
	return msgs
}

// framed returns msgs as the frames of a new stream with the zero key.
func framed(t testing.TB, msgs []Message) []byte {
	var stream bytes.Buffer
	w := frameWriter{stream: &stream, mac: NewMAC([32]byte{})}
	for len(msgs) > 0 {
		count, _, err := w.write(msgs)
		must(t, err)
		msgs = msgs[count:]
	}
	return stream.Bytes()
}

func unframed(data []byte) (all []Message, err error) {
	stream := bytes.NewReader(data)
	r := newFrameReader(stream, NewMAC([32]byte{}), testMaxPayload)
	for stream.Len() > 0 {
		msgs, _, err := r.read()
		if err != nil {
			return all, err
		}
		all = append(all, msgs...)
	}
	return all, nil
}

func TestFramesCarryEveryKindOfMessage(t *testing.T) {
	for seed := range uint64(50) {
		random := rand.New(rand.NewPCG(seed, 0))
		sent := randomMessages(random, 1<<random.IntN(9))
		got, err := unframed(framed(t, sent))
		if err != nil || !reflect.DeepEqual(got, sent) {
			t.Fatalf("seed %d: %d messages came back as %d others, with error %v", seed, len(sent), len(got), err)
		}
	}
}

func TestTheLargestFramesAreAccepted(t *testing.T) {
	widest := withPayload(Part, 1<<63, []byte("sixteen bytes..."))
	widest.Slot.Lane, widest.Index = 255, 255
	sent := slices.Repeat([]Message{widest}, 2*maxFrameMessages+1)
	sent = append(sent, withPayload(Init, 1, make([]byte, testMaxPayload)), withPayload(Init, 2, []byte{}), widest)
	if got, err := unframed(framed(t, sent)); err != nil || !reflect.DeepEqual(got, sent) {
		t.Fatalf("got %d of %d messages: %v", len(got), len(sent), err)
	}
}

func TestVotesOfOneKindTravelAsABitSet(t *testing.T) {
	votes := make([]Message, 100)
	for i := range votes {
		votes[i] = Message{Kind: Aux, Slot: Slot{Number: 7}, Index: i, Round: 1, Bits: instance.OnlyOne}
	}
	body, _ := new(Encoder).Append(nil, votes)
	// The format is frozen: this is the example in docs/wire.md.
	if got, want := hex.EncodeToString(body), "00"+"960800070102"+"c40d"+strings.Repeat("ff", 12)+"0f"; got != want {
		t.Fatalf("100 votes are\n%s, want\n%s", got, want)
	}
}

func TestBodiesAreMsgpack(t *testing.T) {
	body, _ := new(Encoder).Append(nil, []Message{{Kind: Join, Slot: Slot{Number: 70000}}})
	var entry []uint64
	if err := msgpack.Unmarshal(body[1:], &entry); err != nil || !slices.Equal(entry, []uint64{uint64(Join), 0, 70000}) {
		t.Fatalf("a general decoder reads %v, %v", entry, err)
	}
}

var digestHex = "c420" + strings.Repeat("00", 32)

var malformedBodies = map[string]string{
	"empty":                  "",
	"epoch past 32 bits":     "cf0000000100000000",
	"not an array":           "00 10",
	"nil for an array":       "00 c0",
	"deep nesting":           "00" + strings.Repeat("91", 100_000),
	"unknown kind":           "00 93 09 00 00",
	"kind 278 for 22":        "00 93 cd0116 00 00",
	"short array":            "00 92 16 00",
	"long array":             "00 94 16 00 00 00",
	"cut short":              "00 93 16 00",
	"trailing byte":          "00 93 16 00 00 00",
	"nil for a number":       "00 93 16 00 c0",
	"negative number":        "00 93 16 00 ff",
	"round past int":         "00 96 08 00 01 cfffffffffffffffff 01 00",
	"index 256":              "00 96 08 00 01 01 01 cd0100",
	"empty bit set":          "00 96 08 00 01 01 01 c40100",
	"long bit set":           "00 96 08 00 01 01 01 c421" + strings.Repeat("01", 33),
	"huge bit set":           "00 96 08 00 01 01 01 c6ffffffff",
	"too few digests":        "00 95 02 00 01 c40103" + digestHex,
	"bit set with a payload": "00 96 01 00 01 c40101" + digestHex + "00",
	"payload too large":      "00 96 01 00 01 00" + digestHex + "ce00100001",
	"payloads too large":     "00" + strings.Repeat("96 01 00 01 00"+digestHex+"cdc000", 2),
	"too many messages":      "00" + strings.Repeat("96 08 00 01 01 01 c420"+strings.Repeat("ff", 32), 17),
}

func unhex(t testing.TB, text string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	must(t, err)
	return b
}

func TestMalformedBodiesAreRefused(t *testing.T) {
	d := Decoder{MaxPayload: testMaxPayload}
	for name, text := range malformedBodies {
		if msgs, err := d.Decode(unhex(t, text)); !errors.Is(err, ErrBadFrame) {
			t.Errorf("%s: got %d messages and error %v", name, len(msgs), err)
		}
		if msgs, err := d.Decode(unhex(t, "00 93 16 00 05")); err != nil || len(msgs) != 1 {
			t.Errorf("after %s, a sound body gives %v, %v", name, msgs, err)
		}
	}
}

func TestNoChangedBitGetsThrough(t *testing.T) {
	sound := framed(t, []Message{withPayload(Init, 1, []byte("pay alice")), {Kind: Est, Round: 1, Bits: instance.OnlyOne}})
	for bit := range 8 * len(sound) {
		forged := bytes.Clone(sound)
		forged[bit/8] ^= 1 << (bit % 8)
		if msgs, err := unframed(forged); err == nil || len(msgs) > 0 {
			t.Fatalf("with bit %d changed, %d messages got through", bit, len(msgs))
		}
	}
}

// FuzzDecode skips the MAC, as a faulty member can: what is accepted is within the
// bounds, and means the same when it is encoded again.
func FuzzDecode(f *testing.F) {
	for _, text := range malformedBodies {
		f.Add(unhex(f, text[:min(len(text), 2000)]))
	}
	for seed := range uint64(8) {
		body, _ := new(Encoder).Append(nil, randomMessages(rand.New(rand.NewPCG(seed, 0)), 5))
		f.Add(body)
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		d := Decoder{MaxPayload: 2 * framePayloads}
		msgs, err := d.Decode(body)
		if err != nil {
			return
		}
		payloads := 0
		for _, m := range msgs {
			payloads += len(m.Payload)
		}
		if len(msgs) > maxFrameMessages || payloads > d.MaxPayload {
			t.Fatalf("accepted %d messages with %d bytes", len(msgs), payloads)
		}
		again, _ := new(Encoder).Append(nil, msgs)
		if same, err := d.Decode(again); err != nil || !reflect.DeepEqual(same, msgs) {
			t.Fatalf("encoded again, %v became %v, %v", msgs, same, err)
		}
	})
}

func FuzzDescription(f *testing.F) {
	ours := Cluster{Members: make([]Member, 2), Settings: []Setting{{"name", "a"}}}
	f.Add(ours.preimage())
	f.Add(Cluster{Settings: []Setting{{"name", strings.Repeat("\n", 1000)}}}.preimage())
	f.Fuzz(func(t *testing.T, text []byte) {
		if theirs, ok := parsePreimage(text); ok {
			if line := ours.difference(theirs); len(line) > 1000 || strings.ContainsAny(line, "\r\n\x1b") {
				t.Fatalf("not fit for a log: %q", line)
			}
		}
	})
}
