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
		writer.CloseWithError(errors.Join(err, archive.Close()))
	}()
	err = tar2ext4.ConvertTarToExt4(reader, file, tar2ext4.MaximumDiskSize(2*maxBytes))
	return errors.Join(err, file.Close())
}

func (f *flattener) writeFolder(ctx context.Context, archive *tar.Writer, dir string, folder *node, written map[*inode]string) error {
	for _, name := range slices.Sorted(maps.Keys(folder.children)) {
		child := folder.children[name]
		header := *child.header
		header.Name = dir + name
		if f.overlay && child.children != nil {
			// Unless a folder has an origin, overlayfs lists its whiteouts as files wherever there is nothing beneath it.
			header.PAXRecords = map[string]string{overlayRecord + "origin": "-"}
			if maps.Copy(header.PAXRecords, child.header.PAXRecords); child.opaque {
				header.PAXRecords[overlayRecord+"opaque"] = "y"
			}
		}
		if first, linked := written[child.inode]; linked {
			header.Typeflag, header.Linkname, header.Size = tar.TypeLink, first, 0
		} else {
			written[child.inode] = header.Name
		}
		err := errors.Join(ctx.Err(), archive.WriteHeader(&header))
		if err == nil && header.Size > 0 {
			_, err = io.Copy(archive, io.NewSectionReader(f.spool, child.offset, header.Size))
		}
		if err == nil {
			err = f.writeFolder(ctx, archive, header.Name+"/", child, written)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
