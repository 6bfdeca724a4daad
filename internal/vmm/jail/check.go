package jail

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/vmm/cgroup"
	"mitos.run/mitos/internal/vmm/pages"
)

// Privileged reports whether this process is the host's real root, and so can give each VM a UID of its own.
func Privileged() bool {
	var capabilities [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &capabilities[0])
	const needed = 1<<unix.CAP_SYS_ADMIN | 1<<unix.CAP_SYS_PTRACE | 1<<unix.CAP_NET_ADMIN | 1<<unix.CAP_MKNOD
	return err == nil && capabilities[0].Effective&needed == needed && hasEveryUID()
}

// uidMap caches /proc/self/uid_map, so that a later lack of descriptors cannot change what Privileged reports.
var uidMap atomic.Pointer[string]

func hasEveryUID() bool {
	if uidMap.Load() == nil {
		text, err := os.ReadFile("/proc/self/uid_map")
		if err != nil {
			return false
		}
		uidMap.Store(new(strings.Join(strings.Fields(string(text)), " ")))
	}
	return *uidMap.Load() == "0 0 4294967295"
}

// CheckTap returns nil if a jail can have a tap device.
func CheckTap() error {
	device, err := os.OpenFile(TunDevice, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	return device.Close()
}

// Check builds a jail with no program in it, to learn whether this host allows jails.
func (policy Policy) Check() error {
	if err := policy.try(NoTap); err != nil {
		return api.NewError(api.CodeSetupFailed, "cannot confine a VMM", err.Error(),
			"Allow unprivileged user namespaces (on Ubuntu, with the AppArmor profile that `mitos doctor` offers), "+
				"or run as root. A container needs --privileged.")
	}
	return nil
}

// CheckNetwork returns nil if a jail can have a tap and its firewall.
func (policy Policy) CheckNetwork() error {
	const message = "sandboxes have no network"
	if err := CheckTap(); err != nil {
		return api.NewError(api.CodeSetupFailed, message, err.Error(), "Run `sudo modprobe tun` and `sudo chmod 666 /dev/net/tun`, and restart the daemon.")
	}
	policy.Firewall = true
	if err := policy.try(TapAsFile); err != nil {
		return api.NewError(api.CodeSetupFailed, message, err.Error(),
			"Run `sudo modprobe -a nft_chain_nat nft_redir nft_ct nft_limit nft_reject_inet`, and restart the daemon.")
	}
	return nil
}

// CheckTracing returns nil if this process may use ptrace on the programs that it jails.
func CheckTracing() error {
	// Like a jail's helper, this process waits for its order. It has the same kind of owner as a VMM, and the kernel decides by the owner.
	helper := &exec.Cmd{Path: "/proc/self/exe", Args: []string{helperName}, Env: []string{}, Dir: "/", SysProcAttr: namespaces()}
	if _, err := helper.StdinPipe(); err != nil {
		return err
	}
	if err := helper.Start(); err != nil {
		return fmt.Errorf("start a jail: %w", err)
	}
	err := pages.CheckTracing(helper.Process.Pid)
	_ = helper.Process.Kill()
	_ = helper.Wait()
	return err
}

func (policy Policy) try(tap TapMode) error {
	// The folder is in memory if possible, so that a daemon can start on a full disk.
	dir, err := os.MkdirTemp("/dev/shm", "jail-")
	if err != nil {
		dir, err = os.MkdirTemp("", "jail-")
	}
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	p, err := policy.Start(context.Background(), dir, Spec{Tap: tap, Limits: cgroup.Limits{MemoryBytes: 256 << 20, CPUs: 1, Tasks: 64}})
	if err != nil {
		return err
	}
	<-p.Exited()
	p.Kill()
	if complaint := bytes.TrimSpace(p.Console()); len(complaint) > 0 {
		return fmt.Errorf("%s", complaint)
	}
	return nil
}
