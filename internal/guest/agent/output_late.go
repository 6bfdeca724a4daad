package agent

import (
	"bytes"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"
)

// A command's last output may still be inside a descendant when the command exits, as after `exec > >(tee log)`.
// So the output stays open while descendants are busy. Descendants that sleep, such as `sleep 30 &`, are not waited for.
const (
	latePollInterval = 2 * time.Millisecond
	// jobPolls limits the wait if any descendant is a background job, which may be busy for ever.
	// It counts polls and not time, so that a guest that its host starves of CPU waits longer.
	jobPolls = 50
	// filterWait limits the wait if every descendant is a filter, which should end now that its input has ended.
	filterWait = 5 * time.Second
)

// descendants are the processes that an ended command left in its cgroup.
type descendants struct {
	workload *workload
	cgroup   string
	// commandInput is the pipe that was the command's standard input. It is nil if the command had no such pipe.
	commandInput fs.FileInfo
}

// awaitLateOutput returns once the descendants have closed the output, have nothing more to do, or have had their time.
func (d descendants) awaitLateOutput(o *output) {
	deadline := time.Now().Add(filterWait)
	for polls := 0; !o.awaitEnd(latePollInterval) && time.Now().Before(deadline); polls++ {
		if d.frozen() {
			continue
		}
		if polls >= jobPolls && !d.allFilters() {
			return
		}
		if !o.hasUnreadPipe() && d.asleep() {
			return
		}
	}
}

// frozen reports whether a snapshot is being taken. Busy processes then look asleep.
func (d descendants) frozen() bool {
	d.workload.mu.Lock()
	defer d.workload.mu.Unlock()
	return d.workload.frozen
}

// asleep reports whether no thread is running or waiting for a disk.
func (d descendants) asleep() bool {
	// A thread may wake another that was already examined. The cgroup's CPU time then changes.
	usage := d.read("cpu.stat")
	return !slices.ContainsFunc(strings.Fields(d.read("cgroup.threads")), isBusy) && d.read("cpu.stat") == usage
}

func isBusy(thread string) bool {
	stat, _ := os.ReadFile("/proc/" + thread + "/stat") // the thread may have ended
	afterName := stat[bytes.LastIndexByte(stat, ')')+1:]
	return bytes.HasPrefix(afterName, []byte(" R")) || bytes.HasPrefix(afterName, []byte(" D"))
}

// allFilters reports whether each descendant's standard input is a pipe that the command made.
func (d descendants) allFilters() bool {
	for pid := range strings.FieldsSeq(d.read("cgroup.procs")) {
		input, err := os.Stat("/proc/" + pid + "/fd/0")
		if err == nil && (input.Mode()&fs.ModeNamedPipe == 0 || os.SameFile(input, d.commandInput)) {
			return false
		}
	}
	return true
}

// read returns a file of the cgroup. It returns nothing if the cgroup has become empty and was removed.
func (d descendants) read(name string) string {
	text, _ := os.ReadFile(d.cgroup + "/" + name)
	return string(text)
}
