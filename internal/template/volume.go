package template

import (
	"cmp"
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

// Disks lists the volumes that have a disk of their own, which is number one and on. A shared one is part of the template's.
func (d Defaults) Disks() []api.Volume {
	return slices.DeleteFunc(slices.Clone(d.Volumes), func(v api.Volume) bool { return v.ForkPolicy == api.ForkShare })
}

// MountVolumes is for a guest that has booted from the disks of a snapshot.
func (d Defaults) MountVolumes(ctx context.Context, client *guest.Client) error {
	for _, volume := range d.Volumes {
		if err := client.MountVolume(ctx, slices.Index(d.Disks(), volume)+1, volume.MountPath, d.User); err != nil {
			return err
		}
	}
	return nil
}

func volumeFailure(index int, volume api.Volume, err error) error {
	complaint, byTool := errors.AsType[guest.ToolError](err)
	if step := (&recipe.Step{Index: index, Kind: "volume", Text: fmt.Sprintf("VOLUME %s (%s)", volume.MountPath, volume.Size)}); byTool {
		return step.Failure(string(complaint), "")
	}
	return err
}

// fillVolumes mounts each disk, and gives it what the steps have put at its path.
func (p provisioner) fillVolumes(ctx context.Context, work string) error {
	for index, volume := range p.defaults.Volumes {
		if volume.ForkPolicy == api.ForkFresh && filetree.Within(p.defaults.Dir(), volume.MountPath) {
			return api.Invalid(fmt.Sprintf("volume %q", volume.Name), "it is Fresh and holds the working directory, so it would always be busy", "Mount it elsewhere.")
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
	if err := p.guest.Pack(ctx, []string{volume.MountPath}, upTo(volume.Size, spool)); err != nil {
		return err
	}
	_, err = spool.Seek(0, io.SeekStart)
	if err = cmp.Or(err, mount()); err != nil {
		return err
	}
	return p.guest.Unpack(ctx, protocol.Unpack{Path: volume.MountPath}, spool)
}

// shareVolumes makes the shared ones read-only, now that the steps and the init lines have filled them.
func (p provisioner) shareVolumes(ctx context.Context) (err error) {
	for index, volume := range p.defaults.Volumes {
		if volume.ForkPolicy != api.ForkShare {
			continue
		}
		if volume.Size != "" {
			err = p.guest.Pack(ctx, []string{volume.MountPath}, upTo(volume.Size, io.Discard))
		}
		if err = cmp.Or(err, p.guest.MountVolume(ctx, 0, volume.MountPath, "")); err != nil {
			return volumeFailure(index, volume, err)
		}
	}
	return nil
}

// quota refuses what is written beyond a volume's size.
type quota struct {
	io.Writer
	left int64
}

func upTo(size api.Quantity, w io.Writer) io.Writer {
	mebibytes, _ := size.MiB() // it was checked with the template
	return &quota{w, int64(mebibytes) << 20}
}

func (q *quota) Write(data []byte) (int, error) {
	if q.left -= int64(len(data)); q.left < 0 {
		return 0, guest.ToolError("what the build put there is larger than the volume")
	}
	return q.Writer.Write(data)
}
