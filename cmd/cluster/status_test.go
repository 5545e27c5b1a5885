package main

import (
	"strings"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

func TestStatusNamesARefusedBatchOnce(t *testing.T) {
	const refused = "batch 7 was refused"
	for _, waiting := range []string{"", refused} {
		var out strings.Builder
		err := printNodeStatus(&out, new(remote.FromStatus(dbft.Status{Waiting: waiting, Refused: refused})))
		if err != nil || strings.Count(out.String(), "node 0: "+refused) != 1 {
			t.Errorf("%v: %s", err, &out)
		}
	}
}

func TestStatusNamesEachAlarmOnceAndCountsPanics(t *testing.T) {
	alarms := []dbft.Alarm{{Kind: "disk-stuck", Text: "a write hangs"}, {Kind: "damaged-blocks", Text: "block 7 \x1b"}}
	var out strings.Builder
	err := printNodeStatus(&out, new(remote.FromStatus(dbft.Status{CatchingUp: true, Waiting: alarms[0].Text, Alarms: alarms, Panics: 2})))
	const notes = "\n\nnode 0: alarm disk-stuck: a write hangs\nnode 0: alarm damaged-blocks: block 7 \ufffd\nnode 0: its callbacks have panicked 2 times; its log has the stacks\n"
	if err != nil || !strings.HasPrefix(out.String(), "node 0 is stalled") || !strings.HasSuffix(out.String(), notes) {
		t.Errorf("%v: %s", err, &out)
	}
}

func TestStatusShowsHeightsATransferAndOddMembers(t *testing.T) {
	var out strings.Builder
	err := printNodeStatus(&out, new(remote.FromStatus(dbft.Status{
		Height: 90, Applied: 88, FirstHeight: 41, SnapshotHeight: 64, Transfer: &dbft.Transfer{Height: 512, Received: 1 << 20, Size: 4 << 20},
		Members: []dbft.MemberStatus{{}, {Linked: true, Absent: true}, {Absent: true}, {Linked: true, WrongClock: -time.Minute}},
	})))
	for _, want := range []string{"applied 88, kept 41-90, snapshot at 64", "height 512: 1.0 of 4.0 MiB, 25%", "member 1 is excluded", "member 3 is 1m0s behind"} {
		if err != nil || !strings.Contains(out.String(), want) || strings.Contains(out.String(), "member 2 is excluded") {
			t.Errorf("%v, or no %q in: %s", err, want, &out)
		}
	}
}
