package e2b

import (
	"crypto/rand"
	"slices"
	"sync"
)

// table holds values in memory from one request to the next, such as builds and polled watches. Each value has an owner, and
// get finds it only for that owner. The zero table is empty and ready for use.
type table[T any] struct {
	mu   sync.Mutex
	rows []row[T]
}

type row[T any] struct {
	id, owner string
	value     T
}

// add stores a value under a new id that cannot be guessed. It refuses if the owner already has most values.
func (t *table[T]) add(owner string, most int, value T) (id string, added bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, r := range t.rows {
		if r.owner == owner {
			most--
		}
	}
	if most <= 0 {
		return "", false
	}
	id = rand.Text()
	t.rows = append(t.rows, row[T]{id, owner, value})
	return id, true
}

// newest returns the last row that matches.
func (t *table[T]) newest(matches func(row[T]) bool) (_ row[T], found bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, r := range slices.Backward(t.rows) {
		if matches(r) {
			return r, true
		}
	}
	return row[T]{}, false
}

func (t *table[T]) get(owner, id string) (value T, found bool) {
	r, found := t.newest(func(r row[T]) bool { return r.id == id && r.owner == owner })
	return r.value, found
}

func (t *table[T]) remove(id string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.rows = slices.DeleteFunc(t.rows, func(r row[T]) bool { return r.id == id })
}
