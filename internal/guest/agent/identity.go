package agent

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/guest/protocol"
	"mitos.run/mitos/internal/util/netif"
)

// identityDir holds the files of /etc that differ between copies of a guest.
// They live in memory, so a handshake touches no disk and works when the disk is full.
const identityDir = protocol.MemoryDir

func identityFiles() []string { return []string{"hostname", "machine-id", "hosts", "resolv.conf"} }

func writeIdentity() error {
	hostname, err := currentHostname()
	if err != nil {
		return err
	}
	if err := os.MkdirAll(identityDir, 0o755); err != nil {
		return err
	}
	hosts := "127.0.0.1\tlocalhost\n::1\tlocalhost ip6-localhost ip6-loopback\n" + hostsLine(hostname)
	if err := os.WriteFile(identityDir+"hosts", []byte(hosts), 0o644); err != nil {
		return err
	}
	return os.WriteFile(identityDir+"resolv.conf", []byte("nameserver "+netif.GatewayIP+"\n"), 0o644)
}

// mountIdentity bind-mounts the identity files into /etc. It must follow a handshake, which writes hostname and machine-id.
func mountIdentity() error {
	if err := os.MkdirAll("/etc", 0o755); err != nil {
		return err
	}
	for _, name := range identityFiles() {
		target := "/etc/" + name
		// The image may hold a dangling link there, which cannot be mounted over.
		if err := os.RemoveAll(target); err != nil {
			return err
		}
		if err := os.WriteFile(target, nil, 0o644); err != nil {
			return err
		}
		if err := unix.Mount(identityDir+name, target, "", unix.MS_BIND, ""); err != nil {
			return fmt.Errorf("mount %s: %w", target, err)
		}
	}
	return nil
}

func currentHostname() (string, error) {
	var system unix.Utsname
	err := unix.Uname(&system)
	return unix.ByteSliceToString(system.Nodename[:]), err
}

func hostsLine(hostname string) string { return "127.0.1.1\t" + hostname + "\n" }

func setIdentity(hostname, machineID string) error {
	previous, err := currentHostname()
	if err != nil {
		return err
	}
	hosts, err := os.ReadFile(identityDir + "hosts")
	if err != nil {
		return err
	}
	// Replace only the line for the old hostname, so that lines which the workload added are kept.
	hosts = append([]byte(hostsLine(hostname)), bytes.Replace(hosts, []byte(hostsLine(previous)), nil, 1)...)
	if err := unix.Sethostname([]byte(hostname)); err != nil {
		return err
	}
	if err := os.WriteFile(identityDir+"hosts", hosts, 0o644); err != nil {
		return err
	}
	if err := os.WriteFile(identityDir+"hostname", []byte(hostname+"\n"), 0o644); err != nil {
		return err
	}
	return os.WriteFile(identityDir+"machine-id", []byte(machineID+"\n"), 0o644)
}

// reseed mixes entropy into the kernel's pool, then makes the generator take a new key from it at once.
func reseed(entropy []byte) error {
	var pool struct { // struct rand_pool_info
		bits, size int32
		bytes      [64]byte
	}
	if pool.size = int32(copy(pool.bytes[:], entropy)); pool.size < 32 {
		return errors.New("reseed: too little entropy")
	}
	pool.bits = pool.size * 8
	fd, err := unix.Open("/dev/urandom", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("reseed: %w", err)
	}
	defer unix.Close(fd)
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.RNDADDENTROPY, uintptr(unsafe.Pointer(&pool)))
	if errno == 0 {
		_, _, errno = unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.RNDRESEEDCRNG, 0)
	}
	if errno != 0 {
		return fmt.Errorf("reseed: %w", errno)
	}
	return nil
}

func setClock(now int64) error {
	spec := unix.NsecToTimespec(now)
	return os.NewSyscallError("set the clock", unix.ClockSettime(unix.CLOCK_REALTIME, &spec))
}

// advanceClock sets the clock, but never backwards, because a workload that was running before the snapshot would notice.
func advanceClock(now protocol.Clock) error {
	if now.Time <= time.Now().UnixNano() {
		return nil
	}
	return setClock(now.Time)
}
