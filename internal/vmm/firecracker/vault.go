package firecracker

import (
	"errors"
	"os"
	"path"
	"path/filepath"
	"syscall"

	"mitos.run/mitos/internal/vmm"
)

// A machine uses a vault if its memory must never reach a disk. Its ram.Stack never grows. Every page that differs from
// the stack stays in the output folder, which is a tmpfs. That folder holds the pages that were loaded from a vault,
// and one Diff, into which Firecracker merges each later Diff.
const (
	// vaultMarkFile marks such a machine, for the next daemon too.
	vaultMarkFile = "secretive"

	loadedMemory  = vmm.MemoryFile + ".loaded"
	loadedDevices = vmm.DevicesFile + ".loaded"
)

func (m *machine) usesVault() bool { return !isMissing(filepath.Join(m.dir, vaultMarkFile)) }

func (m *machine) markUsesVault() error {
	return os.WriteFile(filepath.Join(m.dir, vaultMarkFile), nil, 0o600)
}

// keepInMemory marks the machine as using a vault, and writes a file into its output folder.
func (m *machine) keepInMemory(name string, fill func(*os.File) error) error {
	if err := m.markUsesVault(); err != nil {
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
	err = file.Chmod(0o444)
	if err == nil {
		err = fill(file)
	}
	return errors.Join(err, file.Close())
}

// UniqueMemory also counts the output folder of a machine that uses a vault.
func (m *machine) UniqueMemory() (int64, error) {
	total, err := m.Process.UniqueMemory()
	var folder syscall.Statfs_t
	if m.usesVault() && syscall.Statfs(m.Proc(path.Join("cwd", outputDir)), &folder) == nil {
		total += int64(folder.Blocks-folder.Bfree) * folder.Bsize
	}
	return total, err
}
