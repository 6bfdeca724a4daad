package firecracker

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/vmm/jail"
)

const (
	// PathVariable names a Firecracker binary to use in place of any other.
	PathVariable = "MITOS_FIRECRACKER"

	jailerName = "jailer"
	// oldestMinor is the first 1.x release whose API has all that the driver sends.
	oldestMinor = 13
	// reportingMinor is the first release whose balloon has free page reporting.
	reportingMinor = 14
	// newestKnownMinor is the latest release whose source is known to suit saveDevices.
	newestKnownMinor = 16
)

// Programs is a Firecracker installation.
type Programs struct {
	Firecracker string
	// Jailer is empty if no jailer of the same version is installed.
	Jailer         string
	Version        string
	SnapshotFormat string
	// ReportsFreePages says that Firecracker's balloon can report the memory that a guest frees.
	ReportsFreePages bool

	// savesDevicesFirst says that this release is known to write a snapshot's devices before it opens the memory file.
	savesDevicesFirst bool
}

// Jailed reports whether Firecracker will run under its jailer.
func (p Programs) Jailed() bool { return p.Jailer != "" && jail.Privileged() }

var versionPattern = regexp.MustCompile(`v((\d+)\.(\d+)\.\d+)`)

// Find looks for Firecracker in PathVariable, then on the PATH, and then where Install puts it in dir.
// If there is no Firecracker, the error wraps fs.ErrNotExist.
func Find(ctx context.Context, dir string) (Programs, error) {
	binary, given := os.Getenv(PathVariable), true
	if binary == "" {
		given = false
		if binary, _ = exec.LookPath(Name); binary == "" {
			binary = filepath.Join(dir, Release, Name)
		}
	}
	if !given && isMissing(binary) {
		return Programs{}, errors.Join(fs.ErrNotExist, api.NewError(api.CodeSetupFailed, "Firecracker is not installed",
			"it is neither on the PATH nor in "+dir, "Run `mitos setup`, or set "+PathVariable+"."))
	}
	var filesystem unix.Statfs_t
	if unix.Statfs(binary, &filesystem) == nil && filesystem.Flags&unix.ST_NOEXEC != 0 {
		return Programs{}, api.NewError(api.CodeSetupFailed, "cannot run "+binary, "its filesystem is mounted noexec",
			"Copy it and its jailer to a folder on the PATH, such as /usr/local/bin. The rest of the state folder works where it is.")
	}
	programs, err := inspect(ctx, binary)
	if err != nil {
		return Programs{}, api.NewError(api.CodeSetupFailed, "cannot use "+binary, err.Error(),
			fmt.Sprintf("Set %s to a Firecracker from 1.%d on, or remove this binary so that `mitos setup` installs %s.", PathVariable, oldestMinor, Release))
	}
	return programs, nil
}

func inspect(ctx context.Context, binary string) (p Programs, err error) {
	if p.Firecracker, err = resolve(binary); err != nil {
		return p, err
	}
	version, err := askVersion(ctx, p.Firecracker, "--version")
	if err != nil {
		return p, err
	}
	major, _ := strconv.Atoi(version[2])
	minor, _ := strconv.Atoi(version[3])
	switch {
	case major == 0 || major == 1 && minor < oldestMinor:
		return p, fmt.Errorf("version %s is too old", version[1])
	case version[1] == "1.14.0" || version[1] == "1.14.1":
		return p, fmt.Errorf("version %s corrupts the snapshots of guests over 3 GiB, which 1.14.2 mends", version[1])
	}
	p.ReportsFreePages = major > 1 || minor >= reportingMinor
	p.savesDevicesFirst = major == 1 && minor <= newestKnownMinor
	format, err := askVersion(ctx, p.Firecracker, "--snapshot-version")
	if err != nil {
		return p, err
	}
	p.Version, p.SnapshotFormat = version[1], format[1]

	// A release names its jailer like its Firecracker, as in jailer-v1.16.1-x86_64. Both must have the same version.
	beside := filepath.Join(filepath.Dir(p.Firecracker), strings.Replace(filepath.Base(p.Firecracker), Name, jailerName, 1))
	for _, candidate := range []string{beside, jailerName} {
		if path, err := resolve(candidate); err == nil && path != p.Firecracker && p.Jailer == "" {
			if jailerVersion, err := askVersion(ctx, path, "--version"); err == nil && jailerVersion[1] == p.Version {
				p.Jailer = path
			}
		}
	}
	return p, nil
}

func resolve(program string) (string, error) {
	path, err := exec.LookPath(program)
	if err == nil {
		path, err = filepath.Abs(path)
	}
	if err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(path)
}

func askVersion(ctx context.Context, program, flag string) ([]string, error) {
	output, err := exec.CommandContext(ctx, program, flag).Output()
	match := versionPattern.FindStringSubmatch(string(output))
	if err == nil && match == nil {
		err = fmt.Errorf("%s printed no version", flag)
	}
	return match, err
}
