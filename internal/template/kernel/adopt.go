package kernel

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/vmm"
)

// Adopt replaces the installed kernel with the one in dir, which is a copy of another state folder's kernel folder.
// It moves dir into place, so dir must be on the same filesystem as the state folder.
func Adopt(ctx context.Context, state home.Dir, dir string) error {
	var k Kernel
	if err := jsonfile.Read(filepath.Join(dir, recordFile), recordVersion, &k); errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("the kernel lacks its %s", recordFile)
	} else if err != nil {
		return err
	}
	files, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	needed := append([]string{imageFile}, k.Modules...)
	if k.HasModulesDisk() {
		needed = append(needed, vmm.ModulesFile)
	}
	for _, name := range needed {
		if !slices.ContainsFunc(files, func(file fs.DirEntry) bool { return file.Name() == name }) {
			return fmt.Errorf("the kernel lacks %.100q", name)
		}
	}
	_, err = withLock(ctx, state, func(string) (*Kernel, error) { return &k, dirtree.Publish(dir, state.Kernel()) })
	if err == nil {
		progress.Printf(ctx, "Guest kernel: Linux %s, from %s", k.Release, k.Origin)
	}
	return err
}
