package api

// Vitals is the CPU, memory and disk use that a guest reports. Metering has the host's view of the same sandbox.
type Vitals struct {
	// BusySeconds and IdleSeconds count from the guest's boot, summed over all of its CPUs.
	BusySeconds       float64 `json:"busy_seconds"`
	IdleSeconds       float64 `json:"idle_seconds"`
	MemoryBytes       int64   `json:"memory_bytes"`
	UsedMemoryBytes   int64   `json:"used_memory_bytes"`
	CachedMemoryBytes int64   `json:"cached_memory_bytes"`
	DiskBytes         int64   `json:"disk_bytes"`
	UsedDiskBytes     int64   `json:"used_disk_bytes"`
}
