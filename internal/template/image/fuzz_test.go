package image

import (
	"archive/tar"
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"errors"
	"io"
	"os"
	"path"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/storage/store"
	oci "mitos.run/mitos/test/ocitest"
)

func streamOf(r io.Reader) Layer {
	return func(context.Context) (io.ReadCloser, error) { return io.NopCloser(r), nil }
}

// scriptedLayers makes layers of lines such as "l NAME TARGET", which a fuzzer can change without spoiling a checksum.
func scriptedLayers(script string) (layers []Layer) {
	types := map[string]byte{"d": tar.TypeDir, "s": tar.TypeSymlink, "l": tar.TypeLink, "c": tar.TypeChar, "p": tar.TypeFifo}
	for layer := range strings.SplitSeq(script, "\n\n") {
		var packed bytes.Buffer
		archive := tar.NewWriter(&packed)
		for line := range strings.Lines(layer) {
			fields := append(strings.Fields(line), "", "", "", "", "")
			header := &tar.Header{Typeflag: cmp.Or(types[fields[0]], tar.TypeReg), Name: fields[1], Linkname: fields[2], Mode: 0o644}
			if fields[3] != "" {
				header.PAXRecords = map[string]string{"SCHILY.xattr." + fields[3]: fields[4]}
			}
			_ = archive.WriteHeader(header) // an entry that tar cannot encode is left out
		}
		layers = append(layers, streamOf(&packed))
	}
	return layers
}

// requireValidTree applies layers, and checks the archive that goes to the ext4 converter.
// The archive must name each file once, and only inside a folder that it has already named.
func requireValidTree(t *testing.T, layers []Layer, overlay bool) {
	work, onto := t.TempDir(), newTree()
	onto.overlay = overlay
	// Start just below the size limit, so that a huge sparse file is refused before its holes are written.
	spool, err := os.Create(filepath.Join(work, "spool"))
	require.NoError(t, err)
	defer spool.Close()
	f := &flattener{tree: onto, spool: spool, spooled: maxBytes - 1<<20}
	for _, layer := range layers {
		if f.addLayer(t.Context(), layer) != nil {
			return
		}
	}
	var flat bytes.Buffer
	if f.writeFolder(t.Context(), tar.NewWriter(&flat), "", f.root, map[*inode]string{}) != nil {
		return
	}
	types := map[string]byte{".": tar.TypeDir}
	for archive := tar.NewReader(&flat); ; {
		h, err := archive.Next()
		if err != nil {
			break
		}
		require.True(t, filepath.IsLocal(h.Name) && h.Name == path.Clean(h.Name) && types[h.Name] == 0 && types[path.Dir(h.Name)] == tar.TypeDir, "%q", h.Name)
		require.True(t, h.Typeflag != tar.TypeLink || types[h.Linkname] != 0 && types[h.Linkname] != tar.TypeDir, "%q is a link to a file", h.Name)
		for key := range h.PAXRecords {
			require.False(t, strings.HasPrefix(key, overlayRecord) && (!overlay || h.Typeflag != tar.TypeDir), "a layer must not be able to set %q", key)
		}
		types[h.Name] = h.Typeflag
	}
	_ = f.writeExt4(t.Context(), filepath.Join(work, "root")) // an error is fine, but a panic is not
	left, _ := os.ReadDir(work)
	require.Len(t, left, 2)
}

func FuzzLayerEntries(f *testing.F) {
	for _, overlay := range []bool{false, true} {
		f.Add("d a - user.a 1\nf a/b - trusted.overlay.opaque y\nl c a/b\ns up ../..\nf up/e\nc null\n\nf a/.wh..wh..opq\nf .wh.c\nl g .wh.c\nd up", overlay)
		f.Add("s loop loop\nf .wh...\nf ../../a\ns b /a/../c\nd c\np b/d\n\nf loop/a", overlay)
	}
	f.Fuzz(func(t *testing.T, script string, overlay bool) { requireValidTree(t, scriptedLayers(script), overlay) })
}

func FuzzLayerBytes(f *testing.F) {
	plain := oci.Tar(f, oci.Dir("d", 0o755), file("d/"+strings.Repeat("a", 120), "text"), oci.Symlink("s", "d"))
	var zipped bytes.Buffer
	w := gzip.NewWriter(&zipped)
	_, err := w.Write(plain)
	require.NoError(f, errors.Join(err, w.Close()))
	for _, seed := range [][]byte{plain, zipped.Bytes(), store.Compress(plain)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, stored []byte) {
		if unpacked, err := Decompress(bytes.NewReader(stored)); err == nil {
			requireValidTree(t, []Layer{streamOf(io.LimitReader(unpacked, 1<<20))}, false)
		}
	})
}
