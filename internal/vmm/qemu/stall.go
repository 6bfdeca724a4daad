package qemu

// AwaitStall relies on QEMU, which pauses at the first write that finds the disk full, and repeats the write when it resumes.
func (m *machine) AwaitStall(done <-chan struct{}) bool {
	select {
	case <-m.monitor.stalls:
		return true
	case <-done:
		return false
	}
}

func (m *machine) ResumeAfterStall() error {
	m.pausing.Lock()
	defer m.pausing.Unlock()
	// Each failed write has sent an event. One resume repeats all of those writes, so a waiting event is dropped.
	select {
	case <-m.monitor.stalls:
	default:
	}
	return m.monitor.run("cont", nil, nil)
}
