package bake

import (
	"context"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"

	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/template/kernel"
	"mitos.run/mitos/internal/template/pack"
)

// guestDir is where the forkd image has its guest files.
const guestDir = "usr/share/mitos"

// GuestFiles fills the new folder dir with a guest kernel and busybox. dir has the layout of a state folder, so a node that
// copies it into its own state folder has nothing to download.
func GuestFiles(ctx context.Context, dir string) error {
	work, err := os.MkdirTemp("", "mitos-guest-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work)
	state := home.Dir(work)
	if err := state.Create(); err != nil {
		return err
	}
	if _, err := kernel.Ensure(ctx, state); err != nil {
		return err
	}
	busybox, err := pack.Busybox(ctx, state)
	if err != nil {
		return err
	}
	mark, err := os.ReadFile(state.Mark())
	if err != nil {
		return err
	}
	out := home.Dir(dir)
	if err := os.CopyFS(out.Kernel(), os.DirFS(state.Kernel())); err != nil {
		return err
	}
	if err := os.WriteFile(out.Busybox(), busybox, 0o444); err != nil {
		return err
	}
	return os.WriteFile(out.Mark(), mark, 0o444)
}

func writeGuestFiles(ctx context.Context, layer io.Writer) error {
	dir, err := os.MkdirTemp("", "mitos-guest-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	if err := GuestFiles(ctx, dir); err != nil {
		return err
	}
	var entries []Entry
	err = fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		content, err := os.ReadFile(filepath.Join(dir, name))
		entries = append(entries, file(path.Join(guestDir, name), 0o444, content))
		return err
	})
	if err != nil {
		return err
	}
	return writeTar(layer, entries)
}
