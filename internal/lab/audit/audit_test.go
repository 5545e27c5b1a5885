package audit

import (
	"errors"
	"testing"
)

func block(height uint64, parent, hash byte) Block {
	return Block{height, [32]byte{parent}, [32]byte{hash}}
}

func TestOnlyTheSameNextBlockPasses(t *testing.T) {
	for name, c := range map[string]struct {
		next Block
		want error
	}{
		"the same block": {block(2, 1, 2), nil},
		"a fork":         {block(2, 1, 9), ErrDisagreement},
		"a wrong parent": {block(2, 9, 2), ErrBrokenChain},
		"a gap":          {block(3, 1, 3), ErrBrokenChain},
		"a repeat":       {block(1, 0, 1), ErrBrokenChain},
	} {
		var chain Chain
		if err := errors.Join(chain.Extend(0, block(1, 0, 1)), chain.Extend(0, block(2, 1, 2)), chain.Extend(1, block(1, 0, 1))); err != nil {
			t.Fatal(err)
		}
		if chain.Forget(1); !errors.Is(chain.Extend(1, c.next), c.want) {
			t.Errorf("%s does not give %v", name, c.want)
		}
	}
}

func TestMemberThatStartsAgainIsHeldToTheChain(t *testing.T) {
	var chain Chain
	if err := chain.Extend(0, block(1, 0, 1)); err != nil {
		t.Fatal(err)
	}
	if chain.Resume(0, 0); !errors.Is(chain.Extend(0, block(1, 0, 9)), ErrDisagreement) {
		t.Error("another first block passes")
	}
}
