//go:build soak

package soak

import (
	"fmt"
	"maps"
	"slices"
	"sync"
)

// tally counts what happened, by kind and name, for the summary at the end of a run. It is safe for concurrent use.
type tally struct {
	mu     sync.Mutex
	counts map[string]map[string]int
}

func (t *tally) add(kind, name string, count int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.counts == nil {
		t.counts = map[string]map[string]int{}
	}
	if t.counts[kind] == nil {
		t.counts[kind] = map[string]int{}
	}
	t.counts[kind][name] += count
}

func (t *tally) print() {
	for _, kind := range slices.Sorted(maps.Keys(t.counts)) {
		line, total := "", 0
		for _, name := range slices.Sorted(maps.Keys(t.counts[kind])) {
			line, total = line+fmt.Sprintf(", %s %d", name, t.counts[kind][name]), total+t.counts[kind][name]
		}
		fmt.Printf("%s: %d%s\n", kind, total, line)
	}
}
