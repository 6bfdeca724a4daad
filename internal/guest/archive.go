package guest

import (
	"archive/tar"
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"path/filepath"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest/protocol"
)

// This file packs and unpacks tar archives on the host, one guest file at a time, so that an image needs no tar program.

// These limit the folder listings that are in memory at once: the listing of the current folder, and of every folder above it.
const (
	maxArchiveDepth = 64
	maxHeldListings = 128 << 20
	entryOverhead   = 160
)

// ReadArchive writes a guest folder's contents to w as a tar archive. Sockets, devices and pipes are left out.
func (c *Client) ReadArchive(ctx context.Context, folder string, w io.Writer) error {
	archive := tar.NewWriter(w)
	if err := c.archiveFolder(ctx, archive, folder, "", 0, 0); err != nil {
		return err
	}
	return archive.Close()
}

// archiveFolder writes one folder, recursively. held is the bytes of the listings of the folders above it.
func (c *Client) archiveFolder(ctx context.Context, archive *tar.Writer, root, folder string, depth, held int) error {
	if depth > maxArchiveDepth {
		return api.Invalid("folder", fmt.Sprintf("it is over %d levels deep", maxArchiveDepth), "Pack it with `tar` in the sandbox.")
	}
	entries, err := c.ReadDir(ctx, root+"/"+folder)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		held += entryOverhead + entry.Weight()
	}
	if held > maxHeldListings {
		return api.Invalid("folder", fmt.Sprintf("the listings along one of its paths are over %d MiB", maxHeldListings>>20), "Pack it with `tar` in the sandbox.")
	}
	for _, entry := range entries {
		header := &tar.Header{Name: folder + entry.Name, Mode: int64(entry.Mode & 0o777), ModTime: entry.ModifiedAt}
		switch entry.Type {
		case "dir":
			header.Typeflag, header.Name = tar.TypeDir, header.Name+"/"
			if err = archive.WriteHeader(header); err == nil {
				err = c.archiveFolder(ctx, archive, root, header.Name, depth+1, held)
			}
		case "symlink":
			header.Typeflag, header.Linkname = tar.TypeSymlink, entry.Target
			err = archive.WriteHeader(header)
		case "file":
			header.Size = entry.Size
			file := &archiveFile{archive: archive, header: header, left: entry.Size}
			if err = c.ReadFile(ctx, root+"/"+header.Name, file); errors.Is(err, errFileGrew) {
				err = nil
			} else if err == nil && file.left > 0 {
				err = api.NewError(api.CodeConflict, "cannot read the folder", fmt.Sprintf("%.200q shrank while it was being read", header.Name), "Try again once nothing writes there.")
			}
		}
		// Skip a file that was deleted after the listing. A closed client can report "not found" too, and that is a real error.
		if err != nil && (!api.HasCode(err, api.CodeNotFound) || c.AwaitClose(0) != nil) {
			return err
		}
	}
	return nil
}

var errFileGrew = errors.New("the file grew")

// archiveFile writes one file into an archive, and accepts no more than the size that the listing gave.
// It writes the header only on the first Write, so that a file that fails to open leaves no entry.
type archiveFile struct {
	archive *tar.Writer
	header  *tar.Header
	left    int64
}

func (m *archiveFile) Write(data []byte) (int, error) {
	if m.header != nil {
		if err := m.archive.WriteHeader(m.header); err != nil {
			return 0, err
		}
		m.header = nil
	}
	n, err := m.archive.Write(data)
	m.left -= int64(n)
	if errors.Is(err, tar.ErrWriteTooLong) {
		err = errFileGrew
	}
	return n, err
}

// WriteArchive unpacks a tar archive into a guest folder. The files and folders that it creates belong to user.
func (c *Client) WriteArchive(ctx context.Context, folder, user string, content io.Reader) error {
	err := c.Mkdir(ctx, folder, user)
	for archive := tar.NewReader(content); err == nil; {
		var header *tar.Header
		if header, err = archive.Next(); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return badArchive(err.Error())
		}
		if err = c.unpack(ctx, folder, user, header, archive); errors.Is(err, io.ErrUnexpectedEOF) {
			return badArchive(fmt.Sprintf("it ends inside %.200q", header.Name))
		}
	}
	return explain(err, "unpack the archive")
}

func (c *Client) unpack(ctx context.Context, folder, user string, header *tar.Header, content io.Reader) (err error) {
	if header.Typeflag == tar.TypeXGlobalHeader || path.Clean(header.Name) == "." {
		return nil
	}
	if !filepath.IsLocal(header.Name) || len(header.Name) > maxPath || header.Typeflag == tar.TypeLink && !filepath.IsLocal(header.Linkname) {
		return badArchive(fmt.Sprintf("%.200q leads outside the folder", header.Name))
	}
	target, mode := []byte(folder+"/"+path.Clean(header.Name)), new(uint32(header.Mode&0o777))
	switch header.Typeflag {
	case tar.TypeReg, tar.TypeGNUSparse:
		err = c.writeFile(ctx, protocol.Create{Path: target, User: user, Mode: mode, Modified: header.ModTime.UnixNano()}, content)
	case tar.TypeDir:
		_, err = c.do(ctx, call{op: protocol.OpMkdir, request: protocol.Mkdir{Path: target, User: user, Mode: mode}})
	case tar.TypeSymlink:
		_, err = c.do(ctx, call{op: protocol.OpLink, request: protocol.Link{Path: target, Target: []byte(header.Linkname), User: user}})
	case tar.TypeLink:
		_, err = c.do(ctx, call{op: protocol.OpLink, request: protocol.Link{Path: target, Target: []byte(folder + "/" + header.Linkname), Hard: true, User: user}})
	default:
		err = badArchive(fmt.Sprintf("%.200q is not a file, a folder or a link", header.Name))
	}
	return err
}

func badArchive(cause string) error {
	return api.Invalid("archive", cause, "Send an uncompressed tar archive with relative names. The entries before the bad one have been unpacked.")
}
