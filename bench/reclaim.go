package main

import (
	"fmt"
	"slices"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/vmm/firecracker"
)

func (l *lab) usageOf(id string) api.Usage {
	all := must(l.server.Metering(l.ctx)).Sandboxes
	return all[slices.IndexFunc(all, func(usage api.SandboxUsage) bool { return usage.ID == id })].Usage
}

// holdMemory returns a command that leaves a process holding this much dirty memory. It writes the PID to the file "holder".
func holdMemory(mebibytes int) string {
	return fmt.Sprintf(`python3 -c 'import os, time; data = os.urandom(1 << 20) * %d; open("holding", "w"); time.sleep(86400)' > /dev/null 2>&1 &
		echo $! > holder; until [ -e holding ]; do sleep 0.2; done`, mebibytes)
}

// reclaim measures what the host gets back when a guest frees memory or deletes files.
func (l *lab) reclaim() []row { return append(l.freedMemory(), l.deletedFiles()) }

func (l *lab) freedMemory() []row {
	const freed, wait = 300, 30 * time.Second
	defer l.terminateAll()
	id := l.newSandbox()
	l.sh(id, holdMemory(freed))
	l.checkpoint(id)
	before := l.usageOf(id).GuestMemoryBytes
	l.sh(id, "kill $(cat holder)")
	time.Sleep(wait)
	returned := mebibytes(before - l.usageOf(id).GuestMemoryBytes)
	held := changed(l.bare.template.State, l.stateOf(l.checkpoint(id)))
	return []row{
		atLeast(0.8, "A guest frees 300 MiB: back with the host after 30 s", single(returned, "MiB"), "what it freed", single(freed, "MiB")),
		atMost(0.2, "The next checkpoint's memory, beyond the template's", single(held, "MiB"), "what it freed", single(freed, "MiB")),
	}
}

func (l *lab) deletedFiles() row {
	const size = 1024
	defer l.terminateAll()
	id := l.newSandbox()
	for range 2 {
		l.sh(id, fillDisk(size)+"; rm data; sync")
	}
	l.settle()
	const name, baselineName = "A guest writes and deletes 1 GiB, twice: host disk", "what it wrote"
	used, written := single(mebibytes(l.usageOf(id).UniqueDiskBytes), "MiB"), single(2*size, "MiB")
	if l.bare.Platform().VMM == firecracker.Name {
		return reported(name, used, baselineName, written) // Firecracker's disks do not support discard
	}
	return atMost(0.05, name, used, baselineName, written)
}
