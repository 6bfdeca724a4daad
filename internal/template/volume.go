package template

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/guest/protocol"
	"mitos.run/mitos/internal/storage/filetree"
	"mitos.run/mitos/internal/template/recipe"
)

// Disks lists the volumes that have a disk of their own, in the order of their disk numbers, which start at 1.
// A shared volume has no disk, because its files are on the template's disks.
func (d Defaults) Disks() []api.Volume {
	return slices.DeleteFunc(slices.Clone(d.Volumes), func(v api.Volume) bool { return v.ForkPolicy == api.ForkShare })
}

// MountVolumes mounts the template's volumes in a guest that was booted, not restored, from a snapshot's disks.
func (d Defaults) MountVolumes(ctx context.Context, client *guest.Client) error {
	for _, volume := range d.Volumes {
		if err := client.MountVolume(ctx, slices.Index(d.Disks(), volume)+1, volume.MountPath, d.User); err != nil {
			return err
		}
	}
	return nil
}

func volumeFailure(index int, volume api.Volume, err error) error {
	if complaint, ok := errors.AsType[guest.ToolError](err); ok {
		step := &recipe.Step{Index: index, Kind: "volume", Text: fmt.Sprintf("VOLUME %s (%s)", volume.MountPath, volume.Size)}
		return step.Failure(string(complaint), "")
	}
	return err
}

// fillVolumes mounts each volume's disk, and copies into it the files that the build steps put at its mount path.
func (p provisioner) fillVolumes(ctx context.Context, work string) error {
	for index, volume := range p.defaults.Volumes {
		if volume.ForkPolicy == api.ForkFresh && filetree.Within(p.defaults.Dir(), volume.MountPath) {
			return api.Invalid(fmt.Sprintf("volume %q", volume.Name), "it is Fresh and holds the working directory, so it would always be busy", "Mount it outside the working directory's path.")
		}
		err := p.guest.Mkdir(ctx, volume.MountPath, p.defaults.User)
		if disk := slices.Index(p.defaults.Disks(), volume) + 1; disk > 0 && err == nil {
			err = p.fillVolume(ctx, disk, volume, work)
		}
		if err != nil {
			return volumeFailure(index, volume, err)
		}
	}
	return nil
}

func (p provisioner) fillVolume(ctx context.Context, disk int, volume api.Volume, work string) error {
	mount := func() error { return p.guest.MountVolume(ctx, disk, volume.MountPath, p.defaults.User) }
	if entries, err := p.guest.ReadDir(ctx, volume.MountPath); volume.ForkPolicy == api.ForkFresh || err == nil && len(entries) == 0 {
		return mount()
	}
	spool, err := os.CreateTemp(work, "volume-")
	if err != nil {
		return err
	}
	defer spool.Close()
	if err := p.guest.Pack(ctx, protocol.Pack{Patterns: []string{volume.MountPath}}, upTo(volume.Size, spool)); err != nil {
		return err
	}
	if _, err := spool.Seek(0, io.SeekStart); err != nil {
		return err
	}
	if err := mount(); err != nil {
		return err
	}
	return p.guest.Unpack(ctx, protocol.Unpack{Path: volume.MountPath}, spool)
}

// shareVolumes checks the size of each shared volume and makes it read-only. It runs after the steps and init lines have filled them.
func (p provisioner) shareVolumes(ctx context.Context) error {
	for index, volume := range p.defaults.Volumes {
		if volume.ForkPolicy != api.ForkShare {
			continue
		}
		if volume.Size != "" {
			if err := p.guest.Pack(ctx, protocol.Pack{Patterns: []string{volume.MountPath}}, upTo(volume.Size, io.Discard)); err != nil {
				return volumeFailure(index, volume, err)
			}
		}
		if err := p.guest.MountVolume(ctx, 0, volume.MountPath, ""); err != nil {
			return volumeFailure(index, volume, err)
		}
	}
	return nil
}

// quota is a writer that fails once more than a volume's size has been written to it.
type quota struct {
	io.Writer
	left int64
}

func upTo(size api.Quantity, w io.Writer) io.Writer {
	mebibytes, _ := size.MiB() // it was checked with the template
	return &quota{w, int64(mebibytes) << 20}
}

func (q *quota) Write(data []byte) (int, error) {
	q.left -= int64(len(data))
	if q.left < 0 {
		return 0, guest.ToolError("the files that the build put at its mount path are larger than the volume")
	}
	return q.Writer.Write(data)
}
