package node

import (
	"maps"
	"reflect"
	"slices"

	"mitos.run/mitos/internal/engine"
)

// Report is everything that the controller knows of a node. The node sends it as a stream of Updates.
type Report struct {
	engine.Census
	// PeerPort is the port at which other nodes fetch data from this node.
	PeerPort int `json:"peer_port"`
	// Wants has the husk pods that VMs are waiting for, by husk id. The controller creates them, because a node has no access to the Kubernetes API.
	Wants map[string]HuskRequest `json:"wants"`
}

// HuskRequest is a node's request for one husk pod.
type HuskRequest struct {
	Namespace string `json:"namespace"`
	Ticket    string `json:"ticket"`
	Request   Amount `json:"request"`
	Limit     Amount `json:"limit"`
}

// Amount is a quantity of CPU and memory, for a pod's resource request or limit.
type Amount struct {
	MilliCPU    int64 `json:"milli_cpu"`
	MemoryBytes int64 `json:"memory_bytes"`
}

// Update is a report that lists only new and changed sandboxes, so its size does not grow with the number of unchanged sandboxes.
type Update struct {
	Report
	// Gone has the ids of the sandboxes that have left the report.
	Gone []string `json:"gone,omitempty"`
	// Flushed is the highest number that Flush had returned when the node began to gather this report.
	Flushed uint64 `json:"flushed,omitempty"`
}

// Since returns the update that turns an earlier report into r.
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

// Touched lists the ids of the sandboxes that the update adds, changes or removes.
func (u Update) Touched() []string {
	return slices.AppendSeq(slices.Clone(u.Gone), maps.Keys(u.Sandboxes))
}

// Onto applies the update to an earlier report, and returns the result. It does not modify the earlier report.
func (u Update) Onto(earlier Report) Report {
	whole := u.Report
	if len(u.Sandboxes)+len(u.Gone) == 0 {
		whole.Sandboxes = earlier.Sandboxes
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
