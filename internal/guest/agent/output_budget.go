package agent

import (
	"bytes"
	"sync"
	"syscall"
)

// outputBudget limits the output that the agent keeps for all background commands together.
// The kernel cannot kill init to free memory, so it would panic if the agent kept too much.
type outputBudget struct {
	limit int

	mu      sync.Mutex
	outputs map[*output]bool
	// added counts the bytes since the total was last checked, so that most writes can skip the check.
	added int
}

func newOutputBudget() *outputBudget {
	var system syscall.Sysinfo_t
	_ = syscall.Sysinfo(&system) // cannot fail
	return &outputBudget{limit: max(int(system.Totalram)*int(system.Unit)/16, backgroundHistory), outputs: map[*output]bool{}}
}

func (b *outputBudget) track(o *output, tracked bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if tracked {
		b.outputs[o] = true
	} else {
		delete(b.outputs, o)
	}
}

// grew records new output. While the total is over the budget, it drops the older half of the longest stream.
func (b *outputBudget) grew(size int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.added += size
	if b.added < b.limit/16 {
		return
	}
	b.added = 0
	for {
		var total, longest int
		var halve func()
		for o := range b.outputs {
			o.mu.Lock()
			for i := range o.streams {
				if s := &o.streams[i]; !o.attached {
					total += len(s.data)
					if len(s.data) > longest {
						longest, halve = len(s.data), func() { o.update(s.halve) }
					}
				}
			}
			o.mu.Unlock()
		}
		if total <= b.limit {
			return
		}
		halve()
	}
}

func (s *stream) halve() {
	s.dropBefore(s.end() - int64(len(s.data)/2))
	s.data = bytes.Clone(s.data)
}
