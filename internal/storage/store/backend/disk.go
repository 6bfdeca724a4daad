package backend

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"mitos.run/mitos/internal/util/dirtree"
)

// Unfinished is the folder in which a Disk writes an object before moving it into place. A crash may leave files there.
const Unfinished = "unfinished"

// Disk is a Backend in a local folder. Each object is a file.
type Disk string

func (d Disk) path(name string) string { return filepath.Join(string(d), name) }

// Put implements Backend.
func (d Disk) Put(ctx context.Context, name string, data []byte) error {
	return d.write(ctx, name, data, os.Rename)
}

// Create implements Backend.
func (d Disk) Create(ctx context.Context, name string, data []byte) error {
	return d.write(ctx, name, data, func(staged, target string) error { return errors.Join(os.Link(staged, target), os.Remove(staged)) })
}

func (d Disk) write(ctx context.Context, name string, data []byte, place func(staged, target string) error) error {
	target := d.path(name)
	if err := ctx.Err(); err != nil {
		return err
	}
	for _, folder := range []string{d.path(Unfinished), filepath.Dir(target)} {
		if err := makeFolder(folder); err != nil {
			return err
		}
	}
	file, err := os.CreateTemp(d.path(Unfinished), "")
	if err != nil {
		return err
	}
	if _, err = file.Write(data); err == nil {
		err = file.Sync()
	}
	if err = errors.Join(err, file.Close()); err == nil {
		err = place(file.Name(), target)
	}
	if err != nil {
		return errors.Join(err, os.RemoveAll(file.Name()))
	}
	return dirtree.SyncOne(filepath.Dir(target))
}

// makeFolder is like os.MkdirAll, but the new folders survive a crash.
func makeFolder(path string) error {
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := makeFolder(filepath.Dir(path)); err != nil {
		return err
	}
	if err := os.Mkdir(path, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return dirtree.SyncOne(filepath.Dir(path))
}

// Get implements Backend.
func (d Disk) Get(ctx context.Context, name string) ([]byte, error) {
	object, err := d.Stat(ctx, name)
	if err != nil {
		return nil, err
	} else if object.Size > MaxObject {
		return nil, tooLarge(name)
	}
	return os.ReadFile(d.path(name))
}

func tooLarge(name string) error { return fmt.Errorf("%s is over %d MiB", name, MaxObject>>20) }

// Stat implements Backend.
func (d Disk) Stat(ctx context.Context, name string) (Object, error) {
	info, err := os.Stat(d.path(name))
	if err = errors.Join(err, ctx.Err()); err != nil {
		return Object{}, err
	} else if info.IsDir() {
		return Object{}, fmt.Errorf("%s: %w", name, fs.ErrNotExist)
	}
	stat := info.Sys().(*syscall.Stat_t)
	return Object{name, info.Size(), info.ModTime(), fmt.Sprint(stat.Ino, stat.Size, changeTime(stat))}, nil
}

// Delete implements Backend.
func (d Disk) Delete(_ context.Context, name string) error {
	if err := os.Remove(d.path(name)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Erase implements Backend. It unlinks the file before overwriting it, so that a crash cannot leave an object with the wrong content.
func (d Disk) Erase(_ context.Context, name string) error {
	file, err := os.OpenFile(d.path(name), os.O_WRONLY, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer file.Close()
	if err := os.Remove(d.path(name)); err != nil {
		return err
	}
	if err := dirtree.SyncOne(filepath.Dir(d.path(name))); err != nil {
		return err
	}
	// A file with another hard link is somebody's backup, and is left alone.
	// Errors are ignored: a full filesystem refuses the write only if it would not have overwritten in place anyway.
	if info, err := file.Stat(); err == nil && info.Sys().(*syscall.Stat_t).Nlink == 0 {
		_, _ = file.Write(make([]byte, info.Size()))
		_ = file.Sync()
	}
	return nil
}

// List implements Backend.
func (d Disk) List(ctx context.Context, folder string, each func(Object) error) error {
	return filepath.WalkDir(d.path(folder), func(path string, entry fs.DirEntry, err error) error {
		var object Object
		if err == nil && !entry.IsDir() {
			name, _ := filepath.Rel(string(d), path)
			if object, err = d.Stat(ctx, name); err == nil {
				return each(object)
			}
		}
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	})
}
