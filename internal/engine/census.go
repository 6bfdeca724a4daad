package engine

import (
	"maps"
	"path/filepath"
	"slices"

	"mitos.run/mitos/api"
)

// Census is what a node holds.
type Census struct {
	Isolation api.Isolation `json:"isolation"`
	Capacity
	CommittedMemory int64                    `json:"committed_memory"`
	Sandboxes       map[string]CensusSandbox `json:"sandboxes"`
	Pools           map[string]CensusPool    `json:"pools"`
	// Templates holds the edition of each that has one, and Workspaces the digest of each one's history.
	Templates  map[string]string `json:"templates"`
	Workspaces map[string]string `json:"workspaces"`
}

// CensusSandbox is a sandbox, and what its VM costs.
type CensusSandbox struct {
	api.Sandbox
	// HuskID is the name under which its provider knows it, if it has one.
	HuskID       string `json:"cell,omitempty"`
	UniqueMemory int64  `json:"unique_memory,omitempty"`
}

// CensusPool is a pool, and how it was asked for.
type CensusPool struct {
	api.Pool
	InHusks bool   `json:"in_husks,omitempty"`
	Batch   string `json:"batch,omitempty"`
}

// censusGrain rounds memory up, so that a census does not change with every page.
const censusGrain = 64 << 20

func coarse(bytes int64) int64 { return (bytes + censusGrain - 1) / censusGrain * censusGrain }

// Census takes one.
func (e *Engine) Census() Census {
	census := Census{
		Isolation: e.Host.Platform().Isolation(), Capacity: e.Capacity, Templates: e.templates.BuildIDs(), Workspaces: e.workspaces.Digests(),
		Sandboxes: map[string]CensusSandbox{}, Pools: map[string]CensusPool{},
	}
	e.mu.Lock()
	unique := e.uniqueMemories()
	census.CommittedMemory = coarse(e.committedGiven(unique))
	for name, p := range e.pools {
		census.Pools[name] = CensusPool{e.describePool(p), p.berth != "", p.batch}
	}
	all := slices.Collect(maps.Values(e.sandboxes))
	e.mu.Unlock()
	for _, s := range all {
		resident := CensusSandbox{Sandbox: s.describe()}
		if s.runs() && s.Berth != "" {
			resident.HuskID, resident.UniqueMemory = filepath.Base(s.vm.Dir), coarse(unique[s])
		}
		census.Sandboxes[s.ID] = resident
	}
	return census
}
