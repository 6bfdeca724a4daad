package agent

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/guest/protocol"
	"mitos.run/mitos/internal/util/netif"
)

const (
	nic = "eth0"

	hardened = unix.MS_NOSUID | unix.MS_NODEV
)

type mount struct {
	source, target, kind string
	flags                uintptr
	options              string
}

// boot sets up the initramfs so that the agent can serve the host. It reads no disk.
func boot() error {
	for _, step := range []func() error{loadModules, mountSystem, fillDev, writeIdentity, setLimits, setSysctls, upNetwork} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func loadModules() error {
	modules, _ := filepath.Glob("/" + protocol.ModulesDir + "/*")
	for _, path := range modules {
		image, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		// ENODEV means that the module is for hardware that this VM lacks.
		if err := unix.InitModule(image, ""); err != nil && !errors.Is(err, unix.EEXIST) && !errors.Is(err, unix.ENODEV) {
			return fmt.Errorf("load %s: %w", path, err)
		}
	}
	return os.RemoveAll("/" + protocol.ModulesDir)
}

func mountSystem() error {
	return mountAll(
		mount{"proc", "/proc", "proc", hardened, ""},
		mount{"sysfs", "/sys", "sysfs", hardened, ""},
		mount{"devtmpfs", "/dev", "devtmpfs", unix.MS_NOSUID, ""},
		mount{"devpts", "/dev/pts", "devpts", unix.MS_NOSUID, "gid=5,mode=620,ptmxmode=666"},
		mount{"tmpfs", "/dev/shm", "tmpfs", hardened, "mode=1777"},
		mount{"mqueue", "/dev/mqueue", "mqueue", hardened, ""},
	)
}

func upNetwork() error {
	// Turn off IPv6: the link is IPv4 only, and IPv6's discovery timers would wake an idle VM. A kernel without IPv6 has no such file.
	_ = os.WriteFile("/proc/sys/net/ipv6/conf/"+nic+"/disable_ipv6", []byte("1"), 0)
	if _, err := os.Stat("/sys/class/net/" + nic); err != nil {
		return netif.UpLoopback() // the host could not give the VM a NIC
	}
	if err := netif.UpLoopback(); err != nil {
		return err
	}
	return netif.UpGuest(nic)
}

func mountAll(mounts ...mount) error {
	for _, m := range mounts {
		if err := os.MkdirAll(m.target, 0o755); err != nil {
			return err
		}
		if err := unix.Mount(m.source, m.target, m.kind, m.flags, m.options); err != nil {
			return fmt.Errorf("mount %s as %s on %s: %w", m.source, m.kind, m.target, err)
		}
	}
	return nil
}

// await retries try for up to ten seconds, because the kernel may still be probing a device.
func await(try func() error) error {
	deadline := time.Now().Add(10 * time.Second)
	for {
		if err := try(); err == nil || time.Now().After(deadline) {
			return err
		}
		time.Sleep(2 * time.Millisecond)
	}
}
