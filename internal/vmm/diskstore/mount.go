package diskstore

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/util/sbin"
	"mitos.run/mitos/internal/vmm"
)

const (
	// mountPrefix lies outside the state folder, so that a backup of the folder holds each disk once.
	mountPrefix = "/run/mitos/disks-"
	// initialSize is the size of a new store. It has two of XFS's allocation groups.
	initialSize = 512 << 20
)

// imageFile holds the store's filesystem. Its name gives the version of the store's layout.
const imageFile = "mitos-disks-v1"

func imagePath(state home.Dir) string { return filepath.Join(state.Disks(), imageFile) }

func mountDir(state home.Dir) string {
	digest := sha256.Sum256([]byte(state))
	return fmt.Sprintf("%s%x", mountPrefix, digest[:8])
}

func filesDir(state home.Dir) string { return filepath.Join(mountDir(state), "files") }

func findMkfs() (string, error) { return sbin.Find("mkfs.xfs", "make a disk store", "xfsprogs") }

// Check returns nil if this process has what it takes to make a store.
func Check() error {
	if _, err := findMkfs(); err != nil {
		return err
	}
	control, err := os.OpenFile(loopControl, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	control.Close()
	// Asking for the filesystem also loads its module.
	context, err := unix.Fsopen("xfs", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return fmt.Errorf("this kernel offers no XFS: %w", err)
	}
	return unix.Close(context)
}

// format makes the store's image. The file gets its final name only once it is complete.
func format(ctx context.Context, state home.Dir) error {
	if err := Check(); err != nil {
		return err
	}
	if vmm.FreeSpace(string(state)) < initialSize {
		return errNoRoom(initialSize)
	}
	mkfs, _ := findMkfs()
	staged := imagePath(state) + ".new"
	if err := os.MkdirAll(state.Disks(), 0o700); err != nil {
		return err
	}
	if err := os.WriteFile(staged, nil, 0o600); err != nil {
		return err
	}
	// mkfs.xfs wants two groups at least. A reverse map would make every clone write more.
	output, err := exec.CommandContext(ctx, mkfs, "-q", "-K", "-s", "size=4096", "-m", "reflink=1,rmapbt=0",
		"-d", fmt.Sprintf("file,name=%s,size=%d,agsize=%d", staged, initialSize, initialSize/2)).CombinedOutput()
	if err != nil {
		return fmt.Errorf("mkfs.xfs: %w: %s", err, bytes.TrimSpace(output))
	}
	if err := dirtree.SyncOne(staged); err != nil {
		return err
	}
	if err := os.Rename(staged, imagePath(state)); err != nil {
		return err
	}
	return errors.Join(dirtree.SyncOne(state.Disks()), dirtree.SyncOne(string(state)))
}

// mount reuses the filesystem if an earlier daemon's mount or its VMs still hold it. Otherwise mounting replays the filesystem's log.
func mount(state home.Dir) (_ *space, err error) {
	s := &space{dir: mountDir(state)}
	defer func() {
		if err != nil {
			_ = s.close()
		}
	}()
	if s.image, err = os.OpenFile(imagePath(state), os.O_RDWR, 0); err != nil {
		return nil, err
	}
	if s.loop, err = attachLoop(s.image); err != nil {
		return nil, err
	}
	var device, mounted unix.Stat_t
	if err := unix.Fstat(int(s.loop.Fd()), &device); err != nil {
		return nil, pathError("stat", s.loop.Name(), err)
	}
	if unix.Stat(s.dir, &mounted) != nil || mounted.Dev != device.Rdev {
		if err := Unmount(state); err != nil {
			return nil, err
		}
		if err := os.MkdirAll(s.dir, 0o700); err != nil {
			return nil, err
		}
		// A copy of the state folder has the same UUID.
		if err := unix.Mount(s.loop.Name(), s.dir, "xfs", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC|unix.MS_NOATIME, "nouuid"); err != nil {
			return nil, pathError("mount", s.loop.Name(), err)
		}
	}
	if err := os.Chmod(s.dir, 0o700); err != nil {
		return nil, err
	}
	if err := errors.Join(os.MkdirAll(filesDir(state), 0o700), os.MkdirAll(s.ballastDir(), 0o700)); err != nil {
		return nil, err
	}
	return s, nil
}

// Unmount removes a store's mount, such as the mount that a killed daemon has left. The filesystem stays alive for the VMs that use it.
func Unmount(state home.Dir) error { return unmount(mountDir(state)) }

func unmount(dir string) error {
	if _, err := os.Lstat(dir); errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) {
		return nil
	}
	if err := unix.Unmount(dir, unix.MNT_DETACH); err != nil && !errors.Is(err, unix.EINVAL) {
		return pathError("unmount", dir, err)
	}
	return os.Remove(dir)
}

// unmountOrphans frees the stores of state folders that were deleted after their daemon was killed.
func unmountOrphans() {
	dirs, _ := filepath.Glob(mountPrefix + "*")
	for _, dir := range dirs {
		var stat unix.Stat_t
		if unix.Stat(dir, &stat) != nil {
			continue
		}
		backing, _ := os.ReadFile(fmt.Sprintf("/sys/dev/block/%d:%d/loop/backing_file", unix.Major(stat.Dev), unix.Minor(stat.Dev)))
		if strings.HasSuffix(string(backing), imageFile+" (deleted)\n") {
			_ = unmount(dir) // another daemon may be doing the same
		}
	}
}
