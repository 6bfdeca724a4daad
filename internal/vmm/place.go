package vmm

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/util/sparse"
)

// Place is where the files of a state are.
type Place struct {
	Dir string
	// Vault, if set, takes the files that hold what the guest has had in its memory since it was restored.
	Vault Vault
	// Flat asks for a self-contained state, as a template needs: its memory is one file, and no disk lies in the disk store.
	Flat bool
	// Handover, if set, says that the state is thrown away after a known number of restores.
	Handover *Handover
}

// Vault holds files in memory only, by name.
type Vault map[string]*os.File

// Close frees the vault's files.
func (v Vault) Close() {
	for _, file := range v {
		file.Close()
	}
}

// Path returns where one of the files is. The path of a file in the vault is valid in this process only.
func (p Place) Path(file string) string {
	if held := p.Vault[file]; held != nil {
		return fmt.Sprint("/proc/self/fd/", held.Fd())
	}
	return filepath.Join(p.Dir, file)
}

// Create makes a file of guest memory or of devices, in the vault if the place has one.
func (p Place) Create(file string) (*os.File, error) {
	if p.Vault == nil {
		return sparse.Create(p.Path(file))
	}
	fd, err := unix.MemfdCreate(file, unix.MFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("memfd_create", err)
	}
	p.Vault[file] = os.NewFile(uintptr(fd), file)
	return os.OpenFile(p.Path(file), os.O_RDWR, 0)
}

// Write creates a file as Create does, lets fill write it, and closes it.
func (p Place) Write(file string, fill func(*os.File) error) error {
	created, err := p.Create(file)
	if err != nil {
		return err
	}
	return errors.Join(fill(created), created.Close())
}

// WriteBytes is Write for a small file.
func (p Place) WriteBytes(file string, content []byte) error {
	return p.Write(file, func(f *os.File) error { _, err := f.Write(content); return err })
}
