package qemu

// AwaitStall leaves it to QEMU, which stops at the first write that finds the disk full, and repeats that when it goes on.
func (m *machine) AwaitStall(done <-chan struct{}) bool {
	select {
	case <-m.monitor.stalls:
		return true
	case <-done:
		return false
	}
}

func (m *machine) Proceed() error {
	m.pausing.Lock()
	defer m.pausing.Unlock()
	// Each write that failed has told of it, and this repeats them all.
	select {
	case <-m.monitor.stalls:
	default:
	}
	return m.monitor.run("cont", nil, nil)
}
