//go:build linux

package doctor

import (
	"context"

	"mitos.run/mitos/internal/home"
	"mitos.run/mitos/internal/sparse"
	"mitos.run/mitos/internal/vmm/drivers"
	"mitos.run/mitos/internal/vmm/firecracker"
	"mitos.run/mitos/internal/vmm/jail"
	"mitos.run/mitos/internal/vmm/pages"
)

// checkVMM checks the VMM that would run, and then what matters to that one.
func checkVMM(ctx context.Context, state home.Dir, choice string) []Result {
	const name = "vmm"
	available, err := drivers.Open(ctx, choice, state, jail.Policy{})
	if err != nil {
		return []Result{failed(name, err)}
	}
	platform := available[0].Platform()
	if platform.VMM == firecracker.Name {
		programs, err := firecracker.Find(ctx, state.Firecracker())
		if err != nil {
			return []Result{failed(name, err)}
		}
		return []Result{ok(name, "firecracker %s, isolation: %s", programs.Version, platform.Isolation()), checkJailer(programs), checkReflink(state)}
	}
	result := ok(name, "%s %s, isolation: %s", platform.VMM, platform.Format, platform.Isolation())
	if platform.Hardware && choice == drivers.Auto {
		result.Status, result.Remedy = Warn, "Run `mitos setup`, which installs Firecracker."
	}
	return []Result{result, checkTracking()}
}

func checkJailer(programs firecracker.Programs) Result {
	const name, unjailed = "jailer", "Firecracker runs without its jailer, in mitos's own namespaces: "
	switch {
	case programs.Jailed():
		return ok(name, "each VM gets its own UID, chroot and cgroup")
	case !jail.Privileged():
		return Result{name, Warn, unjailed + "that needs root", "Run the daemon as root, so that each VM also gets a UID of its own."}
	}
	return Result{name, Warn, unjailed + "none of version " + programs.Version + " was found", "Put the jailer of that release beside " + programs.Firecracker + "."}
}

func checkReflink(state home.Dir) Result {
	const name = "reflink"
	if sparse.CanReflink(nearest(state)) {
		return ok(name, "a fork shares its parent's disk")
	}
	return Result{name, Warn, "a fork copies all that its parent wrote to disk, for each child", "Put MITOS_HOME on XFS or Btrfs. docs/forkd.md shows how, with a loop device."}
}

func checkTracking() Result {
	const name = "write-tracking"
	if pages.CheckTracking() != nil {
		return Result{name, Warn, "a fork pauses its parent while all the memory that it ever wrote is copied", "Use a host kernel from 6.7 on, with userfaultfd."}
	}
	return ok(name, "large forks copy memory while the parent runs")
}
