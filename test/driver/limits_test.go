package driver

import (
	"context"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/vmm/firecracker"
	"mitos.run/mitos/internal/vmm/jail"
	"mitos.run/mitos/test/testbed"
)

func (r *rig) needCgroups() {
	if missing := r.policy.Cgroups.Missing(); len(missing) > 0 {
		testbed.Skip(r.t, "this user cannot limit %s with cgroups", missing)
	}
}

func TestEachVMMHasItsOwnLimits(t *testing.T) {
	r := newRig(t, jail.Policy{DiskBytesPerSecond: 100 << 20})
	r.needCgroups()
	machine := r.restore(r.template)
	p := r.process(machine)
	assert.Equal(t, "500", read(t, p.Proc("oom_score_adj")))

	want := map[string]string{"cpu/cpu.max": `^150000 100000$`, "io/io.max": `rbps=104857600 wbps=104857600`, "memory/memory.max": `^[35]\d{8}$`}
	if !p.Group.Unified {
		want = map[string]string{"cpu/cpu.cfs_quota_us": `^150000$`, "io/blkio.throttle.write_bps_device": ` 104857600$`, "memory/memory.limit_in_bytes": `^[35]\d{8}$`}
	}
	want["pids/pids.max"] = `^\d\d$`
	for name, pattern := range want {
		controller, file, _ := strings.Cut(name, "/")
		assert.Regexp(t, pattern, read(t, p.Group.Dirs[controller]+"/"+file))
		assert.Equal(t, fmt.Sprint(p.PID), read(t, p.Group.Dirs[controller]+"/cgroup.procs"))
	}
	if r.Platform().VMM == firecracker.Name {
		assert.Regexp(t, `Max open files +2048 +2048 `, read(t, p.Proc("limits")), "Firecracker sizes a table by this limit")
	}
	if jail.Privileged() {
		uid := regexp.MustCompile(`Uid:\s+\d+`)
		assert.NotEqual(t, uid.FindString(read(t, p.Proc("status"))), uid.FindString(read(t, r.process(r.restore(r.template)).Proc("status"))))
	}

	require.NoError(t, machine.Destroy(context.Canceled))
	for _, dir := range p.Group.Dirs {
		assert.NoDirExists(t, dir)
	}
}

func TestAMemoryLimitEndsOnlyItsOwnVM(t *testing.T) {
	r := newRig(t, jail.Policy{})
	r.needCgroups()
	if swaps := read(t, "/proc/swaps"); strings.Contains(swaps, "\n") {
		testbed.Skip(t, "with swap, a VM at its limit slows down and does not end")
	}
	greedy, neighbour := r.restore(r.template), r.restore(r.template)
	// A guest cannot reach the real limit, which lies above its size.
	usage, err := greedy.Machine.UniqueMemory()
	require.NoError(t, err)
	require.NoError(t, r.process(greedy).Group.LimitMemory(usage+48<<20))

	_, err = r.try(greedy, "dd if=/dev/zero of=/dev/null bs=150M count=1")
	require.True(t, api.HasCode(err, api.CodeSandboxLost), "%v", err)
	require.ErrorContains(t, err, "lack of memory")
	require.Equal(t, "ok", r.sh(neighbour, "echo ok"))
}

func TestKSMIsOptIn(t *testing.T) {
	if _, err := os.Stat("/proc/self/ksm_stat"); err != nil {
		testbed.Skip(t, "this kernel has no KSM")
	}
	for _, on := range []bool{false, true} {
		r := newRig(t, jail.Policy{KSM: on})
		mappings := read(t, r.process(r.restore(r.template)).Proc("smaps"))
		guestFlags := regexp.MustCompile(`(?s)/memory\n.*?VmFlags:([^\n]*)`).FindStringSubmatch(mappings)
		require.NotNil(t, guestFlags)
		require.Equal(t, on, strings.Contains(guestFlags[1], " mg"), "whether guest memory may be merged")
	}
}
