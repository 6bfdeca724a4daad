package pack

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/template/apt"
	"mitos.run/mitos/internal/util/dirtree"
)

const publicBusybox = "library/busybox:musl"

// Busybox returns a static busybox program. It fetches the program once, and keeps it in the state folder.
func Busybox(ctx context.Context, state home.Dir) ([]byte, error) {
	lock, err := state.Lock(ctx, "busybox")
	if err != nil {
		return nil, err
	}
	defer lock.Close()
	if program, err := os.ReadFile(state.Busybox()); !errors.Is(err, fs.ErrNotExist) {
		return program, err
	}
	work, err := os.MkdirTemp(state.Staging(), "busybox-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(work)
	program, err := fetchBusybox(ctx, work)
	if err != nil {
		return nil, err
	}
	staged := filepath.Join(work, "busybox")
	if err := os.WriteFile(staged, program, 0o444); err != nil {
		return nil, err
	}
	if err := dirtree.Sync(staged); err != nil {
		return nil, err
	}
	return program, os.Rename(staged, state.Busybox())
}

func fetchBusybox(ctx context.Context, work string) ([]byte, error) {
	mirror, err := apt.Find(ctx)
	if errors.Is(err, apt.ErrNoMirror) {
		public, err := openPublic(ctx, publicBusybox, work)
		if err != nil {
			return nil, err
		}
		return public.ReadFile(ctx, work, "/bin/busybox")
	}
	if err != nil {
		return nil, err
	}
	index, err := mirror.Update(ctx, filepath.Join(work, "apt"))
	if err != nil {
		return nil, mirrorFailure("busybox", err)
	}
	return BusyboxFromMirror(ctx, index, filepath.Join(work, "root"))
}

// BusyboxFromMirror unpacks the distribution's static busybox into root, and returns the program.
func BusyboxFromMirror(ctx context.Context, index *apt.Index, root string) ([]byte, error) {
	if err := index.Extract(ctx, "busybox-static", root); err != nil {
		return nil, mirrorFailure("busybox", err)
	}
	if program, err := os.ReadFile(filepath.Join(root, "usr/bin/busybox")); err == nil {
		return program, nil
	}
	return os.ReadFile(filepath.Join(root, "bin/busybox"))
}
