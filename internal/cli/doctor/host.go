//go:build linux

package doctor

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/cli/apparmor"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/cgroup"
	"mitos.run/mitos/internal/vmm/firecracker"
	"mitos.run/mitos/internal/vmm/jail"
)

func checkKVM(choice string) Result {
	const name = "kvm-device"
	err := vmm.CheckKVM()
	if err == nil {
		return ok(name, "%s works", vmm.KVMDevice)
	}
	result := Result{name, Warn, "guests are emulated: " + err.Error(), "Enable virtualisation in the firmware, or nested virtualisation for this VM."}
	if choice == firecracker.Name {
		result.Status, result.Detail = Fail, err.Error()
	}
	if errors.Is(err, fs.ErrPermission) {
		result.Remedy = "Run `sudo usermod -aG kvm $USER`, and log in again."
	} else if errors.Is(err, fs.ErrNotExist) {
		result.Remedy = "Run `sudo modprobe " + vmm.KVMModule() + "`. In a container, pass the device in."
	}
	return result
}

// checkModules checks the two host kernel modules that mitos uses: KVM's and tun. Firecracker's vsock and disks need no module on the host.
func checkModules() (results []Result) {
	if module := vmm.KVMModule(); module != "" {
		result := ok("kernel-module-"+module, "loaded")
		if _, err := os.Stat("/sys/module/" + module); err != nil {
			result = Result{result.Name, Warn, "the CPU supports virtualisation, but its KVM module is not loaded", "Run `sudo modprobe " + module + "`."}
		}
		results = append(results, result)
	}
	tun := ok("kernel-module-tun", "each guest's NIC is isolated in its own network namespace")
	if err := jail.CheckTap(); err != nil {
		tun = Result{tun.Name, Warn, "guests have no network link: " + err.Error(), "Run `sudo modprobe tun` and `sudo chmod 666 /dev/net/tun`."}
	}
	return append(results, tun)
}

func checkConfinement(state home.Dir) Result {
	const name = "confinement"
	if err := (jail.Policy{Cgroups: cgroup.Find(string(state))}).Check(); err != nil {
		if apparmor.Restricts() && !jail.Privileged() {
			return offerAppArmorProfile(failed(name, err))
		}
		return failed(name, err)
	}
	scope, _ := os.ReadFile("/proc/sys/kernel/yama/ptrace_scope")
	if strings.TrimSpace(string(scope)) == "3" {
		return Result{name, Warn, "ptrace is off, so QEMU cannot restore or fork", "Use Firecracker, or boot with kernel.yama.ptrace_scope at 2 or below."}
	}
	if jail.Privileged() {
		return ok(name, "each VMM gets its own namespaces, root and UID")
	}
	return ok(name, "each VMM gets its own namespaces and root")
}

func checkEgress() Result {
	const name = "egress"
	if err := (jail.Policy{}).CheckNetwork(); err != nil {
		return Result{name, Warn, err.Error(), api.AsError(err).Remediation}
	}
	return ok(name, "each guest's traffic goes to a proxy that denies all but its allowlist")
}

func checkCgroups(state home.Dir) Result {
	const name = "cgroups"
	tree := cgroup.Find(string(state))
	if missing := tree.Missing(); len(missing) > 0 {
		return Result{name, Warn, "VMMs run with no limit on " + strings.Join(missing, ", "),
			"Run the daemon as root, or in a delegated cgroup: `systemd-run --user --scope mitos daemon start`. I/O limits need MITOS_HOME on one block device."}
	}
	return ok(name, "v%d limits each VMM's memory, CPU, tasks and I/O", tree.Version())
}

// nearestExisting returns the state folder if it exists, and otherwise its closest ancestor that does.
func nearestExisting(state home.Dir) string {
	dir := string(state)
	for unix.Access(dir, unix.F_OK) != nil && dir != "/" {
		dir = filepath.Dir(dir)
	}
	return dir
}

func checkDisk(state home.Dir) Result {
	const name, scarce, comfortable = "disk-space", 1 << 30, 4 << 30
	var stat unix.Statfs_t
	if err := errors.Join(unix.Statfs(nearestExisting(state), &stat), unix.Access(nearestExisting(state)+"/", unix.W_OK)); err != nil {
		return Result{name, Fail, nearestExisting(state) + ": " + err.Error(), "Set MITOS_HOME to a folder that you can write."}
	}
	free := int64(stat.Bavail) * stat.Bsize
	result := ok(name, "%.1f GiB free in %s", float64(free)/(1<<30), state)
	if free < comfortable {
		result.Status, result.Remedy = Warn, "Free 4 GiB or more, or move MITOS_HOME."
	}
	if free < scarce {
		result.Status = Fail
	}
	return result
}
