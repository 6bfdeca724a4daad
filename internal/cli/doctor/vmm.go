//go:build linux

package doctor

import (
	"context"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/template/kernel"
	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vm/scope"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/diskstore"
	"mitos.run/mitos/internal/vmm/drivers"
	"mitos.run/mitos/internal/vmm/firecracker"
	"mitos.run/mitos/internal/vmm/jail"
	"mitos.run/mitos/internal/vmm/pages"
)

// checkVMM checks the VMM that a daemon would use, and then the host features that matter to that VMM.
func checkVMM(ctx context.Context, state home.Dir, choice string) []Result {
	const name = "vmm"
	available, err := drivers.Open(ctx, choice, state, jail.Policy{}, nil)
	if err != nil {
		return []Result{failed(name, err)}
	}
	platform := available[0].Platform()
	if platform.VMM == firecracker.Name {
		programs, err := firecracker.Find(ctx, state.Firecracker())
		if err != nil {
			return []Result{failed(name, err)}
		}
		return []Result{
			ok(name, "firecracker %s, isolation: %s", programs.Version, platform.Isolation()), checkJailer(programs),
			checkTracing(Warn, "each snapshot copies all of its guest's memory"), checkTracking("since its last snapshot"),
			checkReflink(state, platform), checkBalloon(state, programs.ReportsFreePages),
		}
	}
	result := ok(name, "%s %s, isolation: %s", platform.VMM, platform.Format, platform.Isolation())
	if platform.Hardware && choice == drivers.Auto {
		result.Status, result.Remedy = Warn, "Run `mitos setup`, which installs Firecracker."
	}
	return []Result{result, checkTracing(Fail, "QEMU cannot be given a snapshot's memory"), checkTracking("since it was restored"), checkBalloon(state, true)}
}

func checkJailer(programs firecracker.Programs) Result {
	const name, unjailed = "jailer", "Firecracker runs without its jailer, in mitos's own namespaces: "
	switch {
	case programs.Jailed():
		return ok(name, "each VM gets its own UID, chroot and cgroup")
	case !jail.Privileged():
		return Result{name, Warn, unjailed + "the jailer needs root", "Run the daemon as root, so that each VM also gets a UID of its own."}
	}
	return Result{name, Warn, unjailed + "no jailer of version " + programs.Version + " was found", "Put the jailer of that release beside " + programs.Firecracker + "."}
}

// checkTracing checks that ptrace is allowed. If it is not, the result has the status without, and loss says what the VMM cannot do.
func checkTracing(without Status, loss string) Result {
	const name = "ptrace"
	if err := jail.CheckTracing(); err != nil {
		return Result{name, without, loss + ": " + err.Error(),
			"Allow ptrace: set kernel.yama.ptrace_scope to 1 or less, and permit it in the container's or the service's seccomp filter."}
	}
	return ok(name, "a snapshot stores only the memory that changed")
}

func checkReflink(state home.Dir, platform vmm.Platform) Result {
	const name, copies, elsewhere = "reflink", "a fork copies its parent's disk, once for each child: ", ", or put MITOS_HOME on XFS or Btrfs."
	switch {
	case sparse.CanReflink(nearestExisting(state)):
		return ok(name, "a fork shares its parent's disk")
	case scope.IsEncrypted(state):
		return Result{name, Warn, copies + "encrypted containers have no reflinks", "Keep large data in the template's build steps, which every sandbox shares."}
	case !drivers.NeedsDiskStore(platform, nearestExisting(state)):
		return Result{name, Warn, copies + "this filesystem has no reflinks", "Run the daemon as root, so that it sets up a disk store" + elsewhere}
	}
	if err := diskstore.Check(); err != nil && !diskstore.Exists(state) {
		return Result{name, Warn, copies + "no disk store can be made: " + api.AsError(err).Cause, "Install xfsprogs and run `modprobe -a loop xfs`" + elsewhere}
	}
	return ok(name, "a fork shares its parent's disk, in the daemon's disk store")
}

func checkBalloon(state home.Dir, vmmReportsFreePages bool) Result {
	const name, keeps = "balloon", "the host keeps the memory that guests free: "
	if !vmmReportsFreePages {
		return Result{name, Warn, keeps + "this Firecracker has no free page reporting", "Use Firecracker 1.14.2 or later."}
	}
	if installed, err := kernel.Installed(state); err == nil && installed.Balloon != nil && !*installed.Balloon {
		return Result{name, Warn, keeps + "the guest kernel has no virtio_balloon",
			"Install another kernel with `mitos setup --kernel`, or remove " + state.Kernel() + " to get the distribution's. Templates are then rebuilt."}
	}
	return ok(name, "guests give back the memory that they free")
}

func checkTracking(period string) Result {
	const name = "write-tracking"
	if pages.CheckTracking() != nil {
		return Result{name, Warn, "a fork pauses its parent while all the memory that it wrote " + period + " is copied", "Use host kernel 6.7 or later, with userfaultfd."}
	}
	return ok(name, "large forks copy memory while the parent runs")
}
