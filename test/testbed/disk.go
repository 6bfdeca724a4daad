package testbed

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/util/sbin"
)

// Disk is a small ext4 filesystem that holds a state folder, for tests that fill the disk. It needs root.
type Disk struct {
	// Home has the seed's kernel, and no template.
	Home home.Dir
	dir  string
}

// NewDisk creates and mounts a Disk. The size is in mkfs's notation, such as 2G.
func (b *Bed) NewDisk(ctx context.Context, size string) (*Disk, error) {
	mkfs, missing := sbin.Mkfs()
	dir, err := os.MkdirTemp(b.Scratch, "disk-")
	if err = errors.Join(missing, err); err != nil {
		return nil, err
	}
	d := &Disk{home.Dir(filepath.Join(dir, "home")), dir}
	// -m0 reserves no blocks for root. Otherwise the daemon, which runs as root, would never find the disk full.
	err = run(exec.CommandContext(ctx, mkfs, "-q", "-m0", "-Elazy_journal_init", dir+".img", size))
	if err == nil {
		// The loop device keeps the image open. If the mount fails, the image is removed all the same.
		err = run(exec.CommandContext(ctx, "mount", "-oloop,noinit_itable", dir+".img", dir))
		err = errors.Join(err, os.Remove(dir+".img"))
	}
	if err == nil {
		err = os.Mkdir(string(d.Home), 0o700)
	}
	if err == nil {
		err = run(exec.CommandContext(ctx, "cp", "-a", b.Seed.Mark(), b.Seed.Kernel(), b.Seed.Busybox(), string(d.Home)))
	}
	return d, err
}

func (d *Disk) filler() string { return filepath.Join(d.dir, "filler") }

// Fill allocates every free block, at about the speed at which a fast disk is written.
func (d *Disk) Fill() error {
	file, err := os.Create(d.filler())
	for offset, step := int64(0), int64(16<<20); err == nil && step >= 1024; time.Sleep(10 * time.Millisecond) {
		if err = syscall.Fallocate(int(file.Fd()), 0, offset, step); errors.Is(err, syscall.ENOSPC) {
			step, err = step/8, nil
		} else if errors.Is(err, syscall.EINTR) {
			err = nil
		} else {
			offset += step
		}
	}
	return errors.Join(err, file.Close())
}

// Free undoes Fill.
func (d *Disk) Free() error { return os.RemoveAll(d.filler()) }

// Close unmounts the disk.
func (d *Disk) Close() error { return syscall.Unmount(d.dir, syscall.MNT_DETACH) }
