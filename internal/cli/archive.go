package cli

import (
	"archive/tar"
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/pipe"
)

// filter decides whether to archive a folder's entry, and whether to descend into it.
type filter func(name string, entry fs.DirEntry) (send, enter bool)

func everything(string, fs.DirEntry) (send, enter bool) { return true, true }

// sendFolder archives a folder as tar, and passes the stream to upload.
func sendFolder(dir string, choose filter, upload func(io.Reader) error) error {
	return pipe.Run(func(w io.Writer) error {
		err := packFolder(dir, choose, w)
		if err != nil && !errors.Is(err, io.ErrClosedPipe) {
			return api.Invalid("folder", err.Error(), "Check the path, and that you can read everything in the folder.")
		}
		return err
	}, upload)
}

func packFolder(dir string, choose filter, w io.Writer) error {
	buffered := bufio.NewWriterSize(w, 256<<10)
	archive := tar.NewWriter(buffered)
	// The trailing slash makes WalkDir follow dir if it is a symbolic link.
	err := filepath.WalkDir(dir+"/", func(path string, entry fs.DirEntry, err error) error {
		name, _ := filepath.Rel(dir, path)
		if err != nil || name == "." {
			return err
		}
		send, enter := choose(name, entry)
		if send {
			err = packEntry(archive, path, name, entry)
		}
		if err == nil && entry.IsDir() && !enter {
			return fs.SkipDir
		}
		return err
	})
	if err != nil {
		return err
	}
	if err := archive.Close(); err != nil {
		return err
	}
	return buffered.Flush()
}

func packEntry(archive *tar.Writer, path, name string, entry fs.DirEntry) error {
	if entry.Type()&^(fs.ModeDir|fs.ModeSymlink) != 0 {
		reportLeftOut(name)
		return nil
	}
	info, err := entry.Info()
	if err != nil {
		return err
	}
	target, _ := os.Readlink(path) // empty unless the entry is a link
	header, err := tar.FileInfoHeader(anonymous{info}, target)
	if err != nil {
		return err
	}
	header.Name, header.Format = name, tar.FormatPAX
	if err := archive.WriteHeader(header); err != nil || header.Size == 0 {
		return err
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	if _, err := io.CopyN(archive, file, header.Size); errors.Is(err, io.EOF) {
		return fmt.Errorf("%s shrank while it was read", path)
	} else if err != nil {
		return err
	}
	return nil
}

// anonymous hides a file's owner and its access and change times, which mean nothing on another machine.
type anonymous struct{ fs.FileInfo }

func (anonymous) Sys() any { return nil }

func reportLeftOut(name string) {
	report(fmt.Sprintf("Left out %q, which is not a file, a folder or a link.", name))
}
