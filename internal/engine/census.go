package engine

import (
	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/admission"
)

// Census is a node's report to its cluster's controller: everything that the node holds, and how much room it has.
type Census struct {
	Isolation api.Isolation `json:"isolation"`
	admission.Capacity
	CommittedMemory int64                    `json:"committed_memory"`
	Sandboxes       map[string]CensusSandbox `json:"sandboxes"`
	Pools           map[string]CensusPool    `json:"pools"`
	// Templates maps each template that has a build id to that id. Workspaces maps each workspace to the digest of its history.
	Templates  map[string]string `json:"templates"`
	Workspaces map[string]string `json:"workspaces"`
}

// CensusSandbox is a sandbox, and what its VM costs.
type CensusSandbox struct {
	api.Sandbox
	// HuskID names the pod that the sandbox's VM runs in, if it runs in one.
	HuskID       string `json:"cell,omitempty"`
	UniqueMemory int64  `json:"unique_memory,omitempty"`
}

// CensusPool is a pool, with the settings that the controller gave it in PutPool.
type CensusPool struct {
	api.Pool
	InHusks bool   `json:"in_husks,omitempty"`
	Batch   string `json:"batch,omitempty"`
}

// censusGrain is the unit that memory is rounded up to, so that a census does not change with every page.
const censusGrain = 64 << 20

func roundUp(bytes int64) int64 { return (bytes + censusGrain - 1) / censusGrain * censusGrain }

// Census reports this node's sandboxes, pools and memory.
func (e *Engine) Census() Census {
	residents, committed := e.Residents()
	census := Census{
		Isolation: e.options.Host.Platform().Isolation(), Capacity: e.options.Capacity, CommittedMemory: roundUp(committed),
		Templates: e.templates.BuildIDs(), Workspaces: e.workspaces.Digests(),
		Sandboxes: map[string]CensusSandbox{}, Pools: map[string]CensusPool{},
	}
	for _, resident := range residents {
		census.Sandboxes[resident.ID] = CensusSandbox{resident.Sandbox, resident.HuskID, roundUp(resident.UniqueMemory)}
	}
	for _, status := range e.Pools().List() {
		census.Pools[status.Name] = CensusPool{status.Pool, status.HuskNamespace != "", status.Batch}
	}
	return census
}
