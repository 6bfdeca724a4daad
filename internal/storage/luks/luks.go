// Package luks keeps filesystems in encrypted files, with cryptsetup and dm-crypt. With encryption on, guests' memory and disks lie in them.
package luks

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/util/sbin"
)

const (
	mapperDir = "/dev/mapper"
	// maxSize bounds the kernel memory that an empty filesystem takes.
	maxSize = 1 << 40
	// timeout is the only thing that stops a command. A command that a caller cancelled could leave a device behind.
	timeout = 5 * time.Minute
)

// Container is a sparse LUKS2 file that holds ext4. It stays open when the process ends.
type Container struct {
	File string
	// Name is the name of the device-mapper device, and Dir is where that device is mounted.
	Name, Dir string
}

func (c Container) device() string { return filepath.Join(mapperDir, c.Name) }

func findCryptsetup() (string, error) {
	return sbin.Find("cryptsetup", "encrypt working files", "cryptsetup-bin, or cryptsetup")
}

func run(find func() (string, error), input []byte, arguments ...string) error {
	program, err := find()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, program, arguments...)
	cmd.Stdin = bytes.NewReader(input)
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s %s: %w: %s", filepath.Base(program), arguments[0], err, bytes.TrimSpace(output))
	}
	return nil
}

// Create formats the existing empty file as a container, and opens it. The container is as large as the filesystem that holds the file.
func (c Container) Create(key []byte) error {
	var host unix.Statfs_t
	if err := unix.Statfs(c.File, &host); err != nil {
		return &fs.PathError{Op: "statfs", Path: c.File, Err: err}
	}
	if err := os.Truncate(c.File, min(int64(host.Blocks)*host.Bsize, maxSize)&^(1<<20-1)); err != nil {
		return err
	}
	// The key is random, so stretching it would add nothing. The header has room for one key slot.
	err := run(findCryptsetup, key, "luksFormat", "--batch-mode", "--type=luks2", "--cipher=aes-xts-plain64", "--key-size=512", "--sector-size=4096",
		"--pbkdf=pbkdf2", "--pbkdf-force-iterations=1000", "--luks2-metadata-size=16k", "--luks2-keyslots-size=256k", "--offset=576", "--key-file=-", c.File)
	if err == nil {
		err = c.unlock(key)
	}
	if err == nil {
		// Each option leaves more of the sparse file unwritten.
		err = run(sbin.Mkfs, nil, "-q", "-F", "-b", "4096", "-m", "0", "-i", "65536", "-J", "size=32", "-O", "^resize_inode,sparse_super2",
			"-E", "lazy_itable_init=1,lazy_journal_init=1,nodiscard,num_backup_sb=0", c.device())
	}
	if err != nil {
		return err
	}
	return c.mount()
}

// Open unlocks and mounts the container, unless that is done already.
func (c Container) Open(key []byte) error {
	if c.sysfs() == "" {
		if err := c.unlock(key); err != nil {
			return err
		}
	} else if !c.backsDevice() {
		return fmt.Errorf("%s is open from another copy of %s", c.device(), c.File)
	}
	return c.mount()
}

// unlock creates the container's device. It allows discards, so that the host gets back the blocks of removed files.
func (c Container) unlock(key []byte) error {
	return run(findCryptsetup, key, "open", "--type=luks2", "--allow-discards", "--key-file=-", c.File, c.Name)
}

// sysfs returns the sysfs folder of the container's device, or "" if the container is not unlocked.
func (c Container) sysfs() string {
	var node unix.Stat_t
	if unix.Stat(c.device(), &node) != nil {
		return ""
	}
	if dir := blockDir(node.Rdev); attribute(dir, "dm/name") == c.Name {
		return dir
	}
	return ""
}

func blockDir(device uint64) string {
	return fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(device), unix.Minor(device))
}

func attribute(dir, name string) string {
	text, _ := os.ReadFile(filepath.Join(dir, name))
	return strings.TrimSpace(string(text))
}

// backsDevice reports whether the open device of this name really lies on c.File.
func (c Container) backsDevice() bool {
	var file unix.Stat_t
	below, _ := os.ReadDir(filepath.Join(c.sysfs(), "slaves"))
	if len(below) != 1 || unix.Stat(c.File, &file) != nil {
		return false
	}
	loop, err := os.Open(filepath.Join("/dev", below[0].Name()))
	if err != nil {
		return false
	}
	defer loop.Close()
	status, err := unix.IoctlLoopGetStatus64(int(loop.Fd()))
	return err == nil && status.Device == file.Dev && status.Inode == file.Ino
}

func (c Container) mounted() bool {
	var node, dir unix.Stat_t
	return unix.Stat(c.device(), &node) == nil && unix.Stat(c.Dir, &dir) == nil && dir.Dev == node.Rdev
}

// mount allows device nodes and executables, since Firecracker's jailer puts both in a VM's folder.
func (c Container) mount() error {
	if c.mounted() {
		return nil
	} else if err := os.MkdirAll(c.Dir, 0o700); err != nil {
		return err
	}
	if err := unix.Mount(c.device(), c.Dir, "ext4", unix.MS_NOSUID|unix.MS_NOATIME, "discard,noinit_itable,no_prefetch_block_bitmaps,errors=remount-ro"); err != nil {
		return &fs.PathError{Op: "mount", Path: c.device(), Err: err}
	}
	return os.Chmod(c.Dir, 0o700)
}

// LimitRoom limits the free space in the container to room bytes, replacing any earlier limit.
// It does so by raising ext4's reserved clusters, which not even root may use.
func (c Container) LimitRoom(room int64) error {
	const usual = 4096 // ext4 reserves this many clusters by default, or 2% if that is less
	var filesystem unix.Statfs_t
	device, err := os.Readlink(c.sysfs())
	if err = errors.Join(err, unix.Statfs(c.Dir, &filesystem)); err != nil {
		return err
	}
	reserve := max(min(usual, int64(filesystem.Blocks)/50), int64(filesystem.Bfree)-room/filesystem.Bsize)
	if room == 0 {
		reserve = int64(filesystem.Blocks) // this also reserves the blocks that are freed later
	}
	return os.WriteFile(filepath.Join("/sys/fs/ext4", filepath.Base(device), "reserved_clusters"), fmt.Append(nil, reserve), 0)
}

// Close unmounts the container and takes its key out of the kernel. It fails if a file is in use. Either way, Open works afterwards.
func (c Container) Close() error { return c.close(0) }

// Abandon closes a container that will never be opened again. It takes effect when the last file in use is closed.
func (c Container) Abandon() error {
	if err := c.close(unix.MNT_DETACH, "--deferred"); err != nil {
		return err
	}
	// Without udev, nothing else removes the device node.
	return os.RemoveAll(c.device())
}

func (c Container) close(flags int, options ...string) error {
	if c.mounted() {
		if err := unix.Unmount(c.Dir, flags); err != nil {
			return &fs.PathError{Op: "unmount", Path: c.Dir, Err: err}
		}
	}
	if err := os.Remove(c.Dir); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	} else if c.sysfs() == "" {
		return nil
	}
	return run(findCryptsetup, nil, append([]string{"close", c.Name}, options...)...)
}
