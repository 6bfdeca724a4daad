package jail

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/vmm/link"
	"mitos.run/mitos/internal/vmm/process"
)

// Husk is a container that takes the place of a jail. Its one process waits, in BecomeVMM, to become a VMM.
// It has no privileges, so the daemon does from outside all that needs any.
type Husk struct {
	conn     *net.UnixConn
	pid, uid int
}

// MaxHuskWait is how long a HuskProvider may take.
const MaxHuskWait = 2 * time.Minute

// HuskProvider provides a husk for the program of a Spec, under a name that is unique.
type HuskProvider func(ctx context.Context, name string, spec Spec) (*Husk, error)

type huskProviderKey struct{}

// WithHuskProvider returns a context whose programs start in the provider's husks. With a nil provider, they start in jails.
func WithHuskProvider(ctx context.Context, provider HuskProvider) context.Context {
	return context.WithValue(ctx, huskProviderKey{}, provider)
}

// HuskProviderOf returns what WithHuskProvider was given, or nil.
func HuskProviderOf(ctx context.Context) HuskProvider {
	provider, _ := ctx.Value(huskProviderKey{}).(HuskProvider)
	return provider
}

// AcceptHusk takes a connection that BecomeVMM has made, and returns its husk and its ticket.
func AcceptHusk(conn *net.UnixConn) (_ *Husk, ticket string, _ error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, "", err
	}
	var peer *unix.Ucred
	var noPeer error
	err = raw.Control(func(fd uintptr) { peer, noPeer = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	if err := errors.Join(err, noPeer); err != nil {
		return nil, "", err
	}
	text := make([]byte, 256)
	n, err := conn.Read(text)
	if err != nil {
		return nil, "", err
	}
	if peer.Pid == 0 || peer.Uid == 0 {
		return nil, "", errors.New("the husk runs as root, or this daemon does not see the host's processes")
	}
	return &Husk{conn, int(peer.Pid), int(peer.Uid)}, string(text[:n]), nil
}

// Close ends a husk that has not been used.
func (h *Husk) Close() { h.conn.Close() }

func (policy Policy) startIn(husk *Husk, dir string, spec Spec) (*process.Process, error) {
	defer husk.Close()
	p, console, err := process.Enlist(dir, husk.pid)
	if err != nil {
		return nil, fmt.Errorf("take over a husk: %w", err)
	}
	defer console.Close()
	o := order{Spec: spec, Policy: policy, UID: husk.uid}
	o.Delegated = false
	if spec.Prepare != nil {
		err = spec.Prepare(&o.Spec, o.UID)
	}
	if err == nil {
		err = husk.setUp(p, o, console)
	}
	if err != nil {
		p.Kill()
		return nil, fmt.Errorf("set up a husk: %w", err)
	}
	return p, nil
}

// setUp gives the husk its mounts, devices and network. It then sends the order, after which the husk's process becomes the VMM.
func (h *Husk) setUp(p *process.Process, o order, console *os.File) error {
	// The program is passed as a descriptor, because the husk's image lacks a VMM that `mitos setup` has fetched.
	program, err := os.Open(o.Argv[0])
	if err != nil {
		return err
	}
	defer program.Close()
	if err := checkOwnNamespaces(p); err != nil {
		return err
	}
	if err := mountWorkDir(p, o); err != nil {
		return err
	}
	if err := grantDevices(p, o); err != nil {
		return err
	}
	descriptors := []int{int(program.Fd()), int(console.Fd())}
	for _, file := range o.Files {
		descriptors = append(descriptors, int(file.Fd()))
	}
	if o.Tap != NoTap {
		tap := -1
		err := p.InNetwork(func() (err error) {
			// Isolation comes first, since the pod has a NIC of its own, which no packet from the guest may use.
			if err = link.Isolate(Tap); err == nil {
				tap, err = createTap(o)
			}
			if err != nil {
				return err
			}
			return seal(o)
		})
		if tap > 0 {
			defer unix.Close(tap)
		}
		if err != nil {
			return err
		} else if o.Tap == TapAsFile {
			descriptors = append(descriptors, tap)
		}
	}
	text, _ := json.Marshal(o)
	_, _, err = h.conn.WriteMsgUnix(text, unix.UnixRights(descriptors...), nil)
	return err
}

// checkOwnNamespaces refuses a process that shares a namespace with the host or the daemon. A firewall or a mount there would affect others.
func checkOwnNamespaces(p *process.Process) error {
	for _, kind := range []string{"ns/net", "ns/mnt"} {
		theirs, err := os.Readlink(p.Proc(kind))
		if err != nil {
			return err
		}
		for _, other := range []string{"/proc/1", "/proc/self"} {
			ours, err := os.Readlink(filepath.Join(other, kind))
			// A security policy may hide the host's init even from a privileged container.
			if err != nil && !errors.Is(err, os.ErrPermission) {
				return err
			}
			if ours == theirs {
				return errors.New("the husk has no namespaces of its own")
			}
		}
	}
	return nil
}

func mountWorkDir(p *process.Process, o order) error {
	if o.WorkDir == "" {
		return nil
	}
	tree, err := unix.OpenTree(unix.AT_FDCWD, o.WorkDir, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
	if err != nil {
		return os.NewSyscallError("open_tree", err)
	}
	defer unix.Close(tree)
	const inert = unix.MOUNT_ATTR_NOSUID | unix.MOUNT_ATTR_NODEV | unix.MOUNT_ATTR_NOEXEC
	if err := unix.MountSetattr(tree, "", unix.AT_EMPTY_PATH, &unix.MountAttr{Attr_set: inert, Propagation: unix.MS_PRIVATE}); err != nil {
		return os.NewSyscallError("mount_setattr", err)
	}
	return p.InMounts(func() error {
		if err := unix.MoveMount(tree, "", unix.AT_FDCWD, workDir, unix.MOVE_MOUNT_F_EMPTY_PATH); err != nil || o.MemoryDir == "" {
			return os.NewSyscallError("move_mount", err)
		}
		return mount("tmpfs", filepath.Join(workDir, filepath.Base(o.MemoryDir)), "tmpfs", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC)
	})
}

// grantDevices lets the husk's user open its device nodes. The container runtime makes them with the same owners as on the host.
func grantDevices(p *process.Process, o order) error {
	for _, path := range o.devices() {
		var onHost, inHusk unix.Stat_t
		if err := unix.Stat(path, &onHost); err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		err := p.InMounts(func() error {
			if err := unix.Lstat(path, &inHusk); err != nil || inHusk.Rdev != onHost.Rdev {
				return errors.Join(errors.New("the device plugin has not given this device to the husk"), err)
			}
			return unix.Lchown(path, o.UID, -1)
		})
		if err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
	}
	return nil
}
