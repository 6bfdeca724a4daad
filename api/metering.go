package api

// Usage is the host memory and disk that one or more sandboxes use, in bytes.
type Usage struct {
	UniqueMemoryBytes int64 `json:"unique_memory_bytes"`
	// GuestMemoryBytes is the part of UniqueMemoryBytes that is the guest's pages. The rest belongs to the VMM.
	GuestMemoryBytes  int64 `json:"guest_memory_bytes"`
	SharedMemoryBytes int64 `json:"shared_memory_bytes"`
	UniqueDiskBytes   int64 `json:"unique_disk_bytes"`
}

// SandboxUsage is the usage of one sandbox. Its shared memory is the whole snapshot that it maps.
type SandboxUsage struct {
	ID string `json:"id"`
	Usage
}

// Metering is the usage of every running or paused sandbox. A total counts each shared snapshot once.
type Metering struct {
	Total     Usage          `json:"total"`
	Sandboxes []SandboxUsage `json:"sandboxes"`
	// Spares is the usage of the pools' spare sandboxes. Its shared memory counts only snapshots that no other sandbox maps.
	Spares Usage `json:"spares"`
	// A new sandbox is admitted only if CommittedMemoryBytes would stay within BudgetMemoryBytes.
	CommittedMemoryBytes int64 `json:"committed_memory_bytes"`
	BudgetMemoryBytes    int64 `json:"budget_memory_bytes"`
}
