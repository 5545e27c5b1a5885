package dbft

// The messages of the actor from [Props]. Send them, or pointers to them, with Request or
// RequestFuture, so that the actor knows whom to answer. Answers are pointers. Each behaves
// like the method of [Node] with the same name.
type (
	// Submit is answered by Committed. An actor must not block, so when the pool
	// is full the answer is ErrBusy at once.
	Submit struct{ Txs []Tx }
	// Committed has one receipt for each transaction, or an error.
	Committed struct {
		Request  *Submit
		Receipts []Receipt
		Err      error
		// Results has one for each receipt if the App is an Executor, and is nil otherwise.
		Results []Result
	}

	// Propose is answered by Decided.
	Propose struct {
		Slot  uint64
		Value []byte
	}
	// Decided is the result of a Propose.
	Decided struct {
		Slot  uint64
		Value []byte
		Err   error
	}

	// ProposeBit is answered by DecidedBit.
	ProposeBit struct {
		Slot uint64
		Bit  bool
	}
	// DecidedBit is the result of a ProposeBit.
	DecidedBit struct {
		Slot uint64
		Bit  bool
		Err  error
	}

	// Broadcast takes part in a reliable broadcast, and is answered by Delivered.
	Broadcast struct {
		Slot   uint64
		Sender int
		Value  []byte
	}
	// Delivered is the result of a Broadcast.
	Delivered struct {
		Slot   uint64
		Sender int
		Value  []byte
		Err    error
	}

	// BroadcastBit takes part in a BV-broadcast. It is answered by one DeliveredBit
	// for each bit that is delivered, so once or twice.
	BroadcastBit struct {
		Slot uint64
		Bit  bool
	}
	// DeliveredBit is a bit that a correct member broadcast, and all will deliver.
	DeliveredBit struct {
		Slot uint64
		Bit  bool
		Err  error
	}

	// GetBlock is answered by GotBlock as soon as the height is committed. To
	// follow the log, ask for the next height after each answer. Height 0 is as in Node.Blocks.
	GetBlock struct{ Height uint64 }
	// GotBlock is the result of a GetBlock.
	GotBlock struct {
		Height uint64
		Block  *Block
		Err    error
	}

	// Barrier is answered by PassedBarrier. Answers may overtake each other, so a sender of
	// several tells them apart by an ID of its choice.
	Barrier struct{ ID uint64 }
	// PassedBarrier is the result of a Barrier.
	PassedBarrier struct {
		ID, Height uint64
		Err        error
	}

	// WaitReady is answered by BecameReady.
	WaitReady struct{}
	// BecameReady is the result of a WaitReady.
	BecameReady struct{ Err error }

	// Approve is answered by Approved. To be sure of their order, send the next
	// Approve, ApproveIn or Withdraw only after the answer.
	Approve struct{ Change Change }
	// ApproveIn is answered by Approved too.
	ApproveIn struct {
		Epoch  uint64
		Change Change
	}
	// Approved is the result of an Approve or an ApproveIn.
	Approved struct {
		Change Change
		Err    error
	}

	// Withdraw is answered by Withdrawn.
	Withdraw struct{}
	// Withdrawn is the result of a Withdraw.
	Withdrawn struct{ Err error }

	// GetMembership is answered by GotMembership as soon as the epoch has that number or a
	// higher one, so at once for 0.
	GetMembership struct{ Epoch uint64 }
	// GotMembership is the result of a GetMembership.
	GotMembership struct {
		Membership Membership
		Err        error
	}

	// GetStatus is answered by a *Status.
	GetStatus struct{}
)
