package firecracker

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/util/unixsock"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/cgroup"
	"mitos.run/mitos/internal/vmm/jail"
)

// Names inside Firecracker's folder.
const (
	apiSocket   = "api.sock"
	vsockSocket = "vsock.sock"
	// outputDir is in memory, because Firecracker syncs what it writes while the guest is paused.
	outputDir = "out"

	// maxFiles is the limit that the jailer sets too. Firecracker sizes its table of descriptors by the limit, which in
	// a container can be a billion.
	maxFiles = 2048
)

func limitsOf(shape vmm.Shape) cgroup.Limits { return shape.Limits(96<<20, 32) }

// launch starts a Firecracker, and waits until it serves its API.
func (d *Driver) launch(ctx context.Context, dir string, shape vmm.Shape) (*machine, error) {
	// The jailer dictates this layout.
	record := machineRecord{Version: machineVersion, Shape: shape, WorkDir: filepath.Join(filepath.Base(d.programs.Firecracker), vmm.JailID, "root")}
	work := filepath.Join(dir, record.WorkDir)
	if err := os.MkdirAll(filepath.Join(work, outputDir), 0o700); err != nil {
		return nil, err
	}
	p, err := d.policy.Start(ctx, dir, d.jailSpec(dir, work, shape))
	if err != nil {
		return nil, err
	}
	m := d.newMachine(p, dir, record)
	_, err = m.start(ctx, func() error { return m.awaitAPI(ctx) })
	return m, err
}

// start runs steps that lead up to a running guest. If they fail, or ctx ends first, it ends the process.
func (m *machine) start(ctx context.Context, steps func() error) (vmm.Machine, error) {
	if err := m.Attempt(ctx, steps); err != nil {
		m.Detach()
		return nil, err
	}
	return m, nil
}

// provideDisks puts the machine's disks into Firecracker's folder. The folder's owner becomes the owner of the writable disks.
func (m *machine) provideDisks() error {
	var folder syscall.Stat_t
	if err := syscall.Stat(m.work, &folder); err != nil {
		return err
	}
	for _, name := range m.shape.ReadOnlyFiles() {
		if err := m.provide(name, filepath.Join(m.dir, name), readOnly); err != nil {
			return err
		}
	}
	for number := range m.shape.DiskSizes() {
		path := m.diskPath(number)
		if err := os.Chmod(path, 0o600); err != nil {
			return err
		}
		if err := os.Chown(path, int(folder.Uid), -1); err != nil {
			return err
		}
		if err := m.provide(vmm.DiskName(number), path, writable); err != nil {
			return err
		}
	}
	return nil
}

// These are the values of provide's last argument.
const readOnly, writable = false, true

// provide links a file into Firecracker's folder. A file on another filesystem, such as the disk store or another
// encrypted container, is mounted there.
func (m *machine) provide(name, path string, writable bool) error {
	err := unix.Linkat(unix.AT_FDCWD, path, unix.AT_FDCWD, filepath.Join(m.work, name), unix.AT_SYMLINK_FOLLOW)
	if errors.Is(err, syscall.EXDEV) {
		return m.MountFile(path, name, writable)
	} else if err != nil {
		return &fs.PathError{Op: "link", Path: path, Err: err}
	}
	return nil
}

func (d *Driver) jailSpec(dir, work string, shape vmm.Shape) jail.Spec {
	arguments := []string{"--api-sock", apiSocket, "--level", "Error"}
	spec := jail.Spec{
		Argv: append([]string{d.programs.Firecracker}, arguments...), Visible: append(jail.Libraries(), d.programs.Firecracker),
		WorkDir: work, MemoryDir: filepath.Join(work, outputDir), KVM: true,
		Limits: limitsOf(shape), MaxFileSize: max(slices.Max(shape.DiskSizes()), shape.MemoryBytes()),
		// The burst is for a Diff, and for the pages that a machine has loaded from a vault.
		GuestBytes: shape.MemoryBytes(), BurstBytes: 2 * shape.MemoryBytes(),
		DiskDir: d.store.Dir(), MaxFiles: maxFiles, NoHugePages: true,
		Delegated: d.programs.Jailed(), JailerCopy: filepath.Base(d.programs.Firecracker),
	}
	if d.nic {
		spec.Tap = jail.TapByName
	}
	spec.Prepare = func(spec *jail.Spec, uid int) error {
		if spec.Delegated {
			spec.Argv = append([]string{
				d.programs.Jailer, "--id", vmm.JailID, "--exec-file", d.programs.Firecracker, "--chroot-base-dir", dir,
				"--uid", strconv.Itoa(uid), "--gid", strconv.Itoa(uid), "--",
			}, arguments...)
		}
		if uid == 0 {
			return nil
		}
		return os.Chown(work, uid, uid)
	}
	return spec
}

func (m *machine) awaitAPI(ctx context.Context) error {
	for began := time.Now(); ; {
		conn, err := unixsock.DialNoFollow(ctx, filepath.Join(m.work, apiSocket))
		if err == nil {
			return conn.Close()
		}
		// On a slow or busy host, asking often would take the CPU from Firecracker.
		select {
		case <-m.Exited():
			return errors.New("the process ended before it served its API")
		case <-time.After(min(time.Since(began)/16, 20*time.Millisecond) + 250*time.Microsecond):
		}
	}
}
