package alarm

// The kinds that only an embedder's callbacks can cause.
const (
	AppAhead   Kind = "app-ahead"
	ValidStuck Kind = "valid-stuck"
)
