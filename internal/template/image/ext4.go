package image

import (
	"archive/tar"
	"context"
	"errors"
	"io"
	"maps"
	"slices"

	"github.com/Microsoft/hcsshim/ext4/tar2ext4"

	"mitos.run/mitos/internal/util/sparse"
)

// writeExt4 writes the tree as an ext4 filesystem, by streaming it as a tar archive to the converter.
func (f *flattener) writeExt4(ctx context.Context, path string) error {
	file, err := sparse.Create(path)
	if err != nil {
		return err
	}
	reader, writer := io.Pipe()
	defer reader.Close()
	go func() {
		archive := tar.NewWriter(writer)
		err := f.writeFolder(ctx, archive, "", f.root, map[*inode]string{})
		if err == nil {
			err = archive.Close()
		}
		writer.CloseWithError(err)
	}()
	err = tar2ext4.ConvertTarToExt4(reader, file, tar2ext4.MaximumDiskSize(2*maxBytes))
	return errors.Join(err, file.Close())
}

// writeFolder writes a folder's contents, recursively. written holds the first name of each inode, for hard links.
func (f *flattener) writeFolder(ctx context.Context, archive *tar.Writer, dir string, folder *node, written map[*inode]string) error {
	for _, name := range slices.Sorted(maps.Keys(folder.children)) {
		child := folder.children[name]
		header := *child.header
		header.Name = dir + name
		if f.overlay && child.children != nil {
			// Give every folder an origin. Otherwise overlayfs lists a folder's whiteouts as files when no lower layer has that folder.
			header.PAXRecords = map[string]string{overlayRecord + "origin": "-"}
			maps.Copy(header.PAXRecords, child.header.PAXRecords)
			if child.opaque {
				header.PAXRecords[overlayRecord+"opaque"] = "y"
			}
		}
		if first, linked := written[child.inode]; linked {
			header.Typeflag, header.Linkname, header.Size = tar.TypeLink, first, 0
		} else {
			written[child.inode] = header.Name
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := archive.WriteHeader(&header); err != nil {
			return err
		}
		if header.Size > 0 {
			if _, err := io.Copy(archive, io.NewSectionReader(f.spool, child.offset, header.Size)); err != nil {
				return err
			}
		}
		if err := f.writeFolder(ctx, archive, header.Name+"/", child, written); err != nil {
			return err
		}
	}
	return nil
}
