package nodeagent

import (
	"context"
	"reflect"
	"sync"
	"time"

	"mitos.run/mitos/internal/kube/node"
)

// censusInterval is how often Watch looks for changes that no call has caused, such as a spare that became ready or a VM that died.
const censusInterval = 250 * time.Millisecond

// Reporter streams a node's reports to the controller. It implements the Watch and Flush methods of node.Reports.
type Reporter struct {
	gather func() (_ node.Report, changed <-chan struct{})

	mu      sync.Mutex
	flushes uint64
	// flushed is closed, and replaced, by each Flush.
	flushed chan struct{}
}

// NewReporter returns a Reporter that calls gather for each report. gather may also return a channel, which is closed when a new report is due.
func NewReporter(gather func() (node.Report, <-chan struct{})) *Reporter {
	return &Reporter{gather: gather, flushed: make(chan struct{})}
}

// Watch implements node.Reports.
func (r *Reporter) Watch(ctx context.Context, emit func(node.Update) error) error {
	var last node.Report
	for answered := uint64(0); ; {
		r.mu.Lock()
		flushes, flushed := r.flushes, r.flushed
		r.mu.Unlock()
		report, changed := r.gather()
		if flushes != answered || !reflect.DeepEqual(report, last) {
			update := report.Since(last)
			update.Flushed = flushes
			if err := emit(update); err != nil {
				return err
			}
		}
		last, answered = report, flushes
		select {
		case <-changed:
		case <-flushed:
		case <-time.After(censusInterval):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// Flush implements node.Reports.
func (r *Reporter) Flush(context.Context) (uint64, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	close(r.flushed)
	r.flushes, r.flushed = r.flushes+1, make(chan struct{})
	return r.flushes, nil
}
