package cli

import (
	"archive/tar"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"mitos.run/mitos/client"
)

func uploadFolder(ctx context.Context, sandbox *client.Sandbox, source, target string) error {
	return sendFolder(source, everything, func(archive io.Reader) error { return sandbox.WriteArchive(ctx, target, archive) })
}

func downloadFolder(ctx context.Context, sandbox *client.Sandbox, source, target string) error {
	if err := os.MkdirAll(target, 0o777); err != nil {
		return err
	}
	reader, writer := io.Pipe()
	defer reader.Close()
	go func() { writer.CloseWithError(sandbox.ReadArchive(ctx, source, writer)) }()
	return extractInto(target, reader)
}

// extractInto unpacks a tar archive. The archive is not trusted: whatever names and links it has, nothing is written outside dir.
func extractInto(dir string, reader io.Reader) error {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	for archive := tar.NewReader(reader); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			_, err = io.Copy(io.Discard, reader)
			return err
		} else if err != nil {
			return err
		}
		if err := extract(root, header, archive); err != nil {
			return err
		}
	}
}

func extract(root *os.Root, header *tar.Header, content io.Reader) error {
	name, mode := filepath.Clean(header.Name), fs.FileMode(header.Mode).Perm()
	if header.Typeflag == tar.TypeDir {
		return root.MkdirAll(name, mode|0o700)
	}
	if header.Typeflag == tar.TypeXGlobalHeader {
		return nil
	}
	if err := root.MkdirAll(filepath.Dir(name), 0o777); err != nil {
		return err
	}
	if err := root.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	switch header.Typeflag {
	case tar.TypeSymlink:
		return root.Symlink(header.Linkname, name)
	case tar.TypeReg:
		file, err := root.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
		if err != nil {
			return err
		}
		_, err = io.Copy(file, content)
		if err = errors.Join(err, file.Close()); err != nil {
			return err
		}
		return root.Chtimes(name, header.ModTime, header.ModTime)
	default:
		reportLeftOut(name)
		return nil
	}
}
