package faulty

// recentSize is how many of its latest entries a recent map is sure to hold.
const recentSize = 1 << 12

// recent is a map that forgets old entries. The zero value is empty.
type recent[K comparable, V any] struct {
	young, old map[K]V
}

func (r *recent[K, V]) get(key K) (V, bool) {
	if v, ok := r.young[key]; ok {
		return v, true
	}
	v, ok := r.old[key]
	return v, ok
}

func (r *recent[K, V]) put(key K, v V) {
	if r.young == nil || len(r.young) == recentSize {
		r.young, r.old = make(map[K]V), r.young
	}
	r.young[key] = v
}
