package api

// Usage is what something costs the host, in bytes.
type Usage struct {
	UniqueMemoryBytes int64 `json:"unique_memory_bytes"`
	// GuestMemoryBytes is the part of that which is the guest's own pages. The rest is the VMM's.
	GuestMemoryBytes  int64 `json:"guest_memory_bytes"`
	SharedMemoryBytes int64 `json:"shared_memory_bytes"`
	UniqueDiskBytes   int64 `json:"unique_disk_bytes"`
}

// SandboxUsage is the usage of one sandbox. Its shared memory is the whole snapshot that it maps.
type SandboxUsage struct {
	ID string `json:"id"`
	Usage
}

// Metering is the usage of every sandbox that runs or is paused. A sum counts each shared snapshot once.
type Metering struct {
	Total     Usage          `json:"total"`
	Sandboxes []SandboxUsage `json:"sandboxes"`
	// Spares is what pools hold besides. Its shared memory is only what no sandbox maps.
	Spares Usage `json:"spares"`
	// A sandbox is admitted if CommittedMemoryBytes then stays within BudgetMemoryBytes.
	CommittedMemoryBytes int64 `json:"committed_memory_bytes"`
	BudgetMemoryBytes    int64 `json:"budget_memory_bytes"`
}
