package httpapi

import (
	"errors"
	"net/http"
	"slices"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

func TestTheJSONShowsEpochsAndGaps(t *testing.T) {
	s := startServer(t, serverOptions{n: 4, api: Config{Names: []string{"a", "b", "c", "d"}}})
	s.api.cfg.File = s.Configs[0]
	s.Replace(1)
	receipt := s.Commit(4, "tx")
	s.Approve(dbft.Change{Remove: s.Key(2)}, 0)

	status := decode[remote.Status](t, s.do("GET /v1/status", ""))
	if status.Epoch != 1 || len(status.Peers) != 4 || status.Peers[1].Name != "c" || status.Peers[3].Member != 4 || !slices.Equal(status.Former, []int{1}) {
		t.Errorf("%+v", status)
	}
	m := decode[remote.Membership](t, s.do("GET /v1/members", ""))
	if m.Former[0].Name != "b" || m.Made[0].Remove != s.Key(1) || m.Pending[0].Remove != s.Key(2) || !slices.Equal(m.Pending[0].Approvers, []int{0}) {
		t.Errorf("%+v", m)
	}
	node, err := remote.New(s.address, "", s.client)
	must(t, err)
	last, err := node.Block(t.Context(), m.EpochHeight)
	must(t, err)
	if last.Epoch != 0 || last.Next.BlockHash != m.EpochBlockHash || last.Next.Members[3].Key != s.Key(4) {
		t.Errorf("the epoch's last block: %+v", last)
	}
	if b, err := node.Block(t.Context(), receipt.Height); err != nil || b.Epoch != 1 || b.Next != nil || b.Batches[0].Proposer != 4 {
		t.Errorf("%+v, %v", b, err)
	}

	s.Remove(0)
	_, err = node.Submit(t.Context(), []remote.Tx{{Data: []byte("late")}}, remote.Order{})
	if refusal, ok := errors.AsType[*remote.Refusal](err); !ok || refusal.Status != http.StatusServiceUnavailable || !errors.Is(err, dbft.ErrRemoved) {
		t.Errorf("at a former member: %v", err)
	}
	if !decode[remote.Status](t, s.do("GET /v1/status", "")).Removed {
		t.Error("its status does not say so")
	}
}
