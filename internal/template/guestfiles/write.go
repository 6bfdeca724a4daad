package guestfiles

import (
	"archive/tar"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"io"
	"io/fs"
	"maps"
	"slices"

	"github.com/klauspost/compress/gzip"

	"mitos.run/mitos/internal/template/image"
	"mitos.run/mitos/internal/util/version"
)

// Write writes a package from a folder that has a package's layout. packs holds the settings of each root that AddPack added.
func Write(out io.Writer, folder fs.FS, packs map[string]image.Config) error {
	manifest := Manifest{Version: manifestVersion, Release: version.Release, Files: map[string]File{}, Packs: packs}
	err := fs.WalkDir(folder, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		digest := sha256.New()
		size, err := copyFile(digest, folder, name)
		manifest.Files[name] = File{size, hex.EncodeToString(digest.Sum(nil))}
		return err
	})
	if err != nil {
		return err
	}
	if err := manifest.check(); err != nil {
		return err
	}
	compressor := gzip.NewWriter(out)
	if err := writeArchive(tar.NewWriter(compressor), manifest, folder); err != nil {
		return err
	}
	return compressor.Close()
}

func writeArchive(archive *tar.Writer, manifest Manifest, folder fs.FS) error {
	text, err := json.MarshalIndent(manifest, "", "  ")
	if err != nil {
		return err
	}
	if err := archive.WriteHeader(&tar.Header{Name: manifestFile, Mode: 0o644, Size: int64(len(text))}); err != nil {
		return err
	}
	if _, err := archive.Write(text); err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(manifest.Files)) {
		if err := archive.WriteHeader(&tar.Header{Name: name, Mode: 0o644, Size: manifest.Files[name].Size}); err != nil {
			return err
		}
		if _, err := copyFile(archive, folder, name); err != nil {
			return err
		}
	}
	return archive.Close()
}

func copyFile(to io.Writer, folder fs.FS, name string) (int64, error) {
	file, err := folder.Open(name)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	return io.Copy(to, file)
}
