package node

import (
	"maps"
	"reflect"
	"slices"

	"mitos.run/mitos/internal/engine"
)

// Report is all that the controller keeps of a node.
type Report struct {
	engine.Census
	PeerPort int `json:"peer_port"`
	// Wants are the pods that VMs wait for, by their cells' names. The node has no access to the Kubernetes API, so the controller makes them.
	Wants map[string]Want `json:"wants"`
}

// Want describes a husk.
type Want struct {
	Namespace string `json:"namespace"`
	Ticket    string `json:"ticket"`
	Request   Amount `json:"request"`
	Limit     Amount `json:"limit"`
}

// Amount is a share of a node.
type Amount struct {
	MilliCPU    int64 `json:"milli_cpu"`
	MemoryBytes int64 `json:"memory_bytes"`
}

// Update is a report that has only the sandboxes which are new or have changed, so that its cost does not grow with the others.
type Update struct {
	Report
	Gone []string `json:"gone,omitempty"`
	// Flushed is the highest number that Flush had given when the report was begun.
	Flushed uint64 `json:"flushed,omitempty"`
}

// Since returns what turns an earlier report into this one.
func (r Report) Since(earlier Report) Update {
	update := Update{Report: r}
	update.Sandboxes = maps.Clone(r.Sandboxes)
	for id, was := range earlier.Sandboxes {
		if now, present := r.Sandboxes[id]; !present {
			update.Gone = append(update.Gone, id)
		} else if reflect.DeepEqual(now, was) {
			delete(update.Sandboxes, id)
		}
	}
	return update
}

// Touched lists the ids of the sandboxes that it tells of.
func (u Update) Touched() []string {
	return slices.AppendSeq(slices.Clone(u.Gone), maps.Keys(u.Sandboxes))
}

// Onto returns the whole report, and leaves the earlier one as it was.
func (u Update) Onto(earlier Report) Report {
	whole := u.Report
	if whole.Sandboxes = earlier.Sandboxes; len(u.Sandboxes)+len(u.Gone) == 0 {
		return whole
	}
	whole.Sandboxes = make(map[string]engine.CensusSandbox, len(earlier.Sandboxes)+len(u.Sandboxes))
	maps.Copy(whole.Sandboxes, earlier.Sandboxes)
	maps.Copy(whole.Sandboxes, u.Sandboxes)
	for _, id := range u.Gone {
		delete(whole.Sandboxes, id)
	}
	return whole
}
