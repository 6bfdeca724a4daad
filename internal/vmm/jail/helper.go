package jail

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/util/netif"
	"mitos.run/mitos/internal/vmm/link"
)

// A process that was started as a helper builds the jail and becomes the jailed program. It does so here, and not in main,
// so that no VM waits for the rest of the daemon's packages to initialise.
func init() {
	if os.Args[0] != helperName {
		return
	}
	// Capabilities and filters belong to a thread, and must be on the one that calls exec.
	runtime.LockOSThread()
	if err := enter(); err != nil {
		fmt.Fprintln(os.Stderr, "jail:", err)
		os.Exit(1)
	}
	os.Exit(0)
}

func enter() error {
	var o order
	text, err := io.ReadAll(os.Stdin)
	if err != nil {
		return err
	}
	if err := json.Unmarshal(text, &o); err != nil {
		return err
	}
	// The VMM must not get the descriptors that the daemon itself has inherited.
	if err := unix.CloseRange(uint(FirstFile+o.FileCount), math.MaxUint32, unix.CLOSE_RANGE_CLOEXEC); err != nil {
		return os.NewSyscallError("close_range", err)
	}
	tap := -1
	if o.Tap != NoTap {
		if tap, err = createTap(o); err != nil {
			return fmt.Errorf("make the tap device: %w", err)
		}
	}
	steps := []func(order) error{seal, limit, isolateMounts}
	if o.Delegated {
		steps = append(steps, prepareForJailer)
	} else {
		steps = append(steps, changeRoot, dropPrivileges, forbidNewPrivileges, filterSyscalls)
	}
	if err := runSteps(o, steps...); err != nil {
		return err
	}
	if len(o.Argv) == 0 {
		return nil
	}
	// The tap is moved last, since the Go runtime may have been using its new number.
	if o.Tap == TapAsFile {
		if err := moveDescriptor(tap, FirstFile+o.FileCount); err != nil {
			return err
		}
	}
	return fmt.Errorf("run %s: %w", o.Argv[0], syscall.Exec(o.Argv[0], o.Argv, nil))
}

func runSteps(o order, steps ...func(order) error) error {
	for _, step := range steps {
		if err := step(o); err != nil {
			return err
		}
	}
	return nil
}

func moveDescriptor(from, to int) error {
	if from == to {
		_, err := unix.FcntlInt(uintptr(from), unix.F_SETFD, 0)
		return err
	}
	return unix.Dup3(from, to, 0)
}

// createTap makes the host's end of the guest's NIC. The namespace has no other device, so nothing leaves it.
func createTap(o order) (int, error) {
	fd, err := unix.Open(TunDevice, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	request, err := unix.NewIfreq(Tap)
	if err != nil {
		return 0, err
	}
	// No offloads, so that a guest cannot tell whether there is a tap, and its snapshots load either way.
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		return 0, err
	}
	if o.Tap == TapByName {
		if err := unix.IoctlSetInt(fd, unix.TUNSETOWNER, o.UID); err != nil {
			return 0, err
		}
		// The device outlasts this descriptor, and goes away with its namespace.
		if err := unix.IoctlSetInt(fd, unix.TUNSETPERSIST, 1); err != nil {
			return 0, err
		}
	}
	// IPv6's discovery packets would wake an idle guest. A kernel without IPv6 has no such file.
	_ = os.WriteFile("/proc/sys/net/ipv6/conf/"+Tap+"/disable_ipv6", []byte("1"), 0)
	return fd, netif.UpGateway(Tap)
}

// seal installs the firewall. If the daemon is not root, it also makes the guest's sockets, for the daemon to borrow.
// A root daemon makes the sockets itself, since a VMM's own jailer would close them.
func seal(o order) error {
	if o.Tap == NoTap || !o.Firewall {
		return nil
	}
	if err := link.Seal(); err != nil || o.UID != 0 {
		return err
	}
	return link.Keep()
}

// limit joins the cgroup, and sets the process's limits and memory options.
func limit(o order) error {
	if o.KSM {
		if err := unix.Prctl(unix.PR_SET_MEMORY_MERGE, 1, 0, 0, 0); err != nil {
			return fmt.Errorf("turn on KSM, which needs Linux 6.7: %w", err)
		}
	}
	if o.NoHugePages {
		if err := unix.Prctl(unix.PR_SET_THP_DISABLE, 1, 0, 0, 0); err != nil {
			return fmt.Errorf("turn off huge pages: %w", err)
		}
	}
	if o.MaxFiles > 0 {
		if err := lowerLimit(unix.RLIMIT_NOFILE, o.MaxFiles); err != nil {
			return err
		}
	}
	// When the host runs out of memory, a sandbox dies before the daemon. This fails only if the score is higher already.
	_ = os.WriteFile("/proc/self/oom_score_adj", []byte("500"), 0)
	// A core file would hold the guest's memory.
	return errors.Join(o.Group.Join(), lowerLimit(unix.RLIMIT_CORE, 0), lowerLimit(unix.RLIMIT_FSIZE, uint64(o.MaxFileSize)))
}

func lowerLimit(resource int, to uint64) error {
	var limit unix.Rlimit
	if err := unix.Getrlimit(resource, &limit); err != nil {
		return err
	}
	to = min(to, limit.Max)
	return os.NewSyscallError("setrlimit", unix.Setrlimit(resource, &unix.Rlimit{Cur: to, Max: to}))
}

func dropPrivileges(o order) error {
	// With an empty bounding set, even the root of a user namespace has no capabilities after exec.
	for capability := uintptr(0); ; capability++ {
		if err := unix.Prctl(unix.PR_CAPBSET_DROP, capability, 0, 0, 0); errors.Is(err, unix.EINVAL) {
			break
		} else if err != nil {
			return fmt.Errorf("drop capabilities: %w", err)
		}
	}
	if o.UID != 0 {
		if err := changeUser(o.UID); err != nil {
			return fmt.Errorf("change user: %w", err)
		}
	}
	var none [2]unix.CapUserData
	return unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0])
}

func changeUser(uid int) error {
	if err := syscall.Setgroups(nil); err != nil {
		return err
	}
	if err := syscall.Setgid(uid); err != nil {
		return err
	}
	return syscall.Setuid(uid)
}

func forbidNewPrivileges(order) error { return unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) }
