package process

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/vmm/cgroup"
)

const (
	identityFile    = "process.json"
	identityVersion = 1
	groupFile       = "cgroup.json"
	groupVersion    = 1
)

// errDamaged marks a record that could be read, but whose content makes no sense.
var errDamaged = errors.New("is damaged")

// identity tells a process apart from any later process with the same PID.
type identity struct {
	Version   int    `json:"version"`
	PID       int    `json:"pid"`
	StartTime string `json:"start_time"`
	BootID    string `json:"boot_id"`
}

type groupRecord struct {
	Version int `json:"version"`
	cgroup.Group
}

// register records a new process in dir, and starts to watch it.
func register(dir string, pid int) (*Process, error) {
	handle, err := openHandle(dir, pid)
	if err != nil {
		return nil, err
	}
	if err := writeIdentity(dir, pid); err != nil {
		handle.Close()
		return nil, err
	}
	return handle.Watch()
}

func writeIdentity(dir string, pid int) error {
	boot, err := bootID()
	if err != nil {
		return err
	}
	started, err := startTime(pid)
	if err != nil {
		return err
	}
	return jsonfile.Write(filepath.Join(dir, identityFile), identity{identityVersion, pid, started, boot})
}

func readIdentity(dir string) (recorded identity, _ error) {
	path := filepath.Join(dir, identityFile)
	if err := readRecord(path, identityVersion, &recorded); err != nil {
		return identity{}, err
	}
	if recorded.PID <= 0 || recorded.StartTime == "" || recorded.BootID == "" {
		return identity{}, fmt.Errorf("%s %w: it names no process", path, errDamaged)
	}
	return recorded, nil
}

// readGroup returns the zero Group for a process that was given no cgroup.
func readGroup(dir string) (cgroup.Group, error) {
	var record groupRecord
	if err := readRecord(filepath.Join(dir, groupFile), groupVersion, &record); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return cgroup.Group{}, err
	}
	return record.Group, nil
}

// readRecord is jsonfile.Read, but it tells a damaged file (errDamaged) from a failure to read the file.
func readRecord(path string, newestVersion int, record any) error {
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	switch err := jsonfile.Decode(data, newestVersion, record); {
	case errors.Is(err, jsonfile.ErrNewer):
		return fmt.Errorf("%s: %w", path, err)
	case err != nil:
		return fmt.Errorf("%s %w: %w", path, errDamaged, err)
	}
	return nil
}

func isMissingOrDamaged(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, errDamaged)
}

func bootID() (string, error) {
	id, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return string(bytes.TrimSpace(id)), err
}

func startTime(pid int) (string, error) {
	path := fmt.Sprintf("/proc/%d/stat", pid)
	stat, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	// The command's name may hold spaces, so fields are counted from its closing bracket.
	fields := bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:])
	const startTimeField = 19
	if len(fields) <= startTimeField {
		return "", fmt.Errorf("%s has no start time", path)
	}
	return string(fields[startTimeField]), nil
}
