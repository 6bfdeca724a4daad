package firecracker

import (
	"errors"
	"os"
	"path"
	"path/filepath"
	"syscall"

	"mitos.run/mitos/internal/vmm"
)

// A machine whose memory must not reach a disk is secretive. Its stack never grows. It keeps all that differs from the
// stack in its output folder, which is in memory: the pages that it got from a vault, and one Diff, into which Firecracker merges each later Diff.
const (
	secretiveFile = "secretive"

	loadedMemory  = vmm.MemoryFile + ".loaded"
	loadedDevices = vmm.DevicesFile + ".loaded"
)

func (m *machine) secretive() bool { return !isMissing(filepath.Join(m.dir, secretiveFile)) }

func (m *machine) becomeSecretive() error {
	return os.WriteFile(filepath.Join(m.dir, secretiveFile), nil, 0o600)
}

// keepInMemory makes the machine secretive, and writes a file into its output folder.
func (m *machine) keepInMemory(name string, fill func(*os.File) error) error {
	if err := m.becomeSecretive(); err != nil {
		return err
	}
	output, err := m.openOutputDir()
	if err != nil {
		return err
	}
	defer output.Close()
	file, err := output.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o444)
	if err != nil {
		return err
	}
	return errors.Join(file.Chmod(0o444), fill(file), file.Close())
}

// UniqueMemory also counts what a secretive machine keeps.
func (m *machine) UniqueMemory() (int64, error) {
	total, err := m.Process.UniqueMemory()
	var folder syscall.Statfs_t
	if m.secretive() && syscall.Statfs(m.Proc(path.Join("cwd", outputDir)), &folder) == nil {
		total += int64(folder.Blocks-folder.Bfree) * folder.Bsize
	}
	return total, err
}
