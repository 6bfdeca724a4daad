package main

// This file measures the memory and CPU time that sandboxes take, and how a full node affects creates.

import (
	"fmt"
	"os"
	"path/filepath"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/vmm/process"
)

func mebibytes(bytes int64) float64 { return float64(bytes) / (1 << 20) }

func (l *lab) memoryInUse() float64 {
	total := must(l.server.Metering(l.ctx)).Total
	return mebibytes(total.UniqueMemoryBytes + total.SharedMemoryBytes)
}

// cpuTime returns the nanoseconds that all threads of a sandbox's VMM have run.
func (l *lab) cpuTime(id string) (total float64) {
	vmm := must(process.Find(filepath.Join(l.home.VMs(), id)))
	vmm.Detach()
	for _, path := range must(filepath.Glob(vmm.Proc("task/*/schedstat"))) {
		var ran float64
		if text, err := os.ReadFile(path); err == nil {
			must(fmt.Sscan(string(text), &ran))
		}
		total += ran
	}
	return total
}

// idle measures sandboxes that have run one exec, and have then been left alone. It returns their guest memory, unique memory and share of a core.
func (l *lab) idle() (guest, unique, cpu series) {
	const rest, window = 15 * time.Second, 10 * time.Second
	defer l.terminateAll()
	began := map[string]float64{}
	for range l.fewSamples() {
		began[l.newSandbox()] = 0
	}
	time.Sleep(rest)
	for id := range began {
		began[id] = l.cpuTime(id)
	}
	time.Sleep(window)
	for id, before := range began {
		cpu = append(cpu, 100*(l.cpuTime(id)-before)/float64(window))
	}
	for _, usage := range must(l.server.Metering(l.ctx)).Sandboxes {
		guest, unique = append(guest, mebibytes(usage.GuestMemoryBytes)), append(unique, mebibytes(usage.UniqueMemoryBytes))
	}
	return guest, unique, cpu
}

func (l *lab) memory() []row {
	const dirtied = 256
	guest, unique, cpu := l.idle()
	parent := l.newSandbox()
	// One process holds the data, and blocks while writing it to a pipe that each child will read. Its input stays open, so it never frees the data.
	l.sh(parent, fmt.Sprintf(`head -c 1048576 /dev/urandom > seed; mkfifo pipe; exec 3<> pipe
		{ cat $(yes seed | head -n %d); touch loaded; exec sleep 86400; } | dd bs=%[1]dM iflag=fullblock >&3 &
		until [ -e loaded ]; do sleep 0.2; done`, dirtied))
	l.settle()
	before := l.memoryInUse()
	l.forkAndRun(parent, manyChildren, api.ExecRequest{Argv: []string{"dd", "if=pipe", "of=/dev/null", "bs=64k", "iflag=fullblock", fmt.Sprint("count=", dirtied*16)}})
	growth := l.memoryInUse() - before
	return []row{
		atMost(1, "16 children reading 256 MiB: memory's growth", single(growth, "MiB"), "1.25 copies, plus 16 idle sandboxes",
			single(1.25*dirtied+manyChildren*unique.summary("").P50, "MiB")),
		atMost(1, "An idle sandbox: private guest pages", guest.summary("MiB"), "the limit", single(3, "MiB")),
		atMost(1, "An idle sandbox: share of a core", cpu.summary("%"), "the limit", single(0.5, "%")),
	}
}

func (l *lab) scale() []row {
	const alive = 100
	var emptyNode, fullNode series
	for range l.samples {
		emptyNode = append(emptyNode, l.createCold())
	}
	ids := make([]string, alive)
	for i := range ids {
		ids[i] = l.create(api.CreateRequest{Pool: emptyPool})
	}
	for _, id := range ids {
		l.execNoop(id)
	}
	for range l.samples {
		fullNode = append(fullNode, l.createCold())
	}
	return []row{atMost(1.5, "A create, with 100 alive that all answer", fullNode.summary("ms"), "on an empty node", emptyNode.summary("ms"))}
}
