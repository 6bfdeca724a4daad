// Package guestfiles reads and writes the package of guest files: a kernel, busybox and packs.
// With that package, a host can build templates without an apt mirror. docs/formats.md describes the format.
package guestfiles

import (
	"errors"
	"fmt"
	"io/fs"
	"path"

	"mitos.run/mitos/internal/template/image"
)

const manifestVersion = 1

// These are the paths inside a package.
const (
	manifestFile = "manifest.json"
	// KernelDir holds the files of a state folder's kernel.
	KernelDir = "kernel"
	// BusyboxFile is a static busybox.
	BusyboxFile = "busybox"
	// LicensesDir holds the licences, and says where the sources are.
	LicensesDir = "licenses"
	packsDir    = "packs"
)

// Manifest is a package's first file. It lists all the other files.
type Manifest struct {
	Version int `json:"version"`
	// Release is the version of mitos that built the package.
	Release string          `json:"release"`
	Files   map[string]File `json:"files"`
	// Packs has the settings of each pack whose root is in the package.
	Packs map[string]image.Config `json:"packs,omitempty"`
}

// File holds the size and the checksum that a file in the package must have.
type File struct {
	Size   int64  `json:"size"`
	SHA256 string `json:"sha256"`
}

func rootFile(pack string) string { return path.Join(packsDir, pack+".ext4.zst") }

func (m *Manifest) check() error {
	for name := range m.Files {
		if !fs.ValidPath(name) || name == manifestFile {
			return fmt.Errorf("its manifest lists %.100q, which is not a path inside a package", name)
		}
	}
	if _, listed := m.Files[BusyboxFile]; !listed {
		return errors.New("its manifest lists no busybox")
	}
	for pack := range m.Packs {
		if _, listed := m.Files[rootFile(pack)]; !listed {
			return fmt.Errorf("its manifest lists no root for the pack %.100q", pack)
		}
	}
	return nil
}
