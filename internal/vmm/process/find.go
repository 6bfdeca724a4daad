package process

// This file finds the VMM of a folder again, or proves that it has ended. A failure to read is never taken as such proof.

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// ErrGone means that a folder's VMM has provably ended.
var ErrGone = errors.New("the VMM no longer runs")

// errUnidentified means that a process writes to a folder's console, although the folder's record does not name it.
var errUnidentified = errors.New("a process still holds the VM's console")

// consoleGrace is how long a console may stay open after its VMM has ended. A child that the daemon has just
// forked holds copies of the daemon's descriptors until it calls exec.
const consoleGrace = time.Second

// Find returns the VMM of a folder, and starts to read its console. Its errors are those of Locate.
func Find(dir string) (*Process, error) {
	handle, err := Locate(dir)
	if err != nil {
		return nil, err
	}
	return handle.Watch()
}

// Locate returns a handle on the VMM of a folder, and changes nothing. It returns ErrGone only if the VMM has provably ended.
func Locate(dir string) (*Handle, error) {
	recorded, err := readIdentity(dir)
	if isMissingOrDamaged(err) {
		if unproven := checkNoConsoleWriter(dir); unproven != nil {
			// Only the text is kept, so that no caller takes a missing record for a missing VM.
			return nil, fmt.Errorf("cannot identify the VMM (%s): %w", err.Error(), unproven)
		}
		return nil, ErrGone
	} else if err != nil {
		return nil, err
	}
	handle, err := openRecorded(dir, recorded)
	if !errors.Is(err, ErrGone) {
		return handle, err
	}
	// A record can be wrong and still parse, and a PID means nothing in another PID namespace.
	if held, err := pipeHasWriter(dir); held {
		return nil, fmt.Errorf("the process in %s has ended, but %w", filepath.Join(dir, identityFile), errUnidentified)
	} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	return nil, ErrGone
}

// HasEnded reports whether the VMM of a folder has provably ended.
func HasEnded(dir string) bool {
	handle, err := Locate(dir)
	if err == nil {
		handle.Close()
	}
	return errors.Is(err, ErrGone)
}

func openRecorded(dir string, recorded identity) (*Handle, error) {
	if boot, err := bootID(); err != nil {
		return nil, err
	} else if boot != recorded.BootID {
		return nil, ErrGone
	}
	handle, unopened := openHandle(dir, recorded.PID)
	// The start time is read after the pidfd is open, so that both belong to the same process.
	started, err := startTime(recorded.PID)
	switch {
	case isNoProcess(err), err == nil && started != recorded.StartTime, errors.Is(unopened, unix.ESRCH):
		err = ErrGone
	case unopened != nil:
		err = unopened
	case handle.reapIfExited():
		err = ErrGone
	}
	if err != nil && handle != nil {
		handle.Close()
		return nil, err
	}
	return handle, err
}

// isNoProcess reports whether a read in /proc failed because the process has ended.
func isNoProcess(err error) bool { return errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ESRCH) }

// checkNoConsoleWriter returns nil only if no process holds the folder's console.
func checkNoConsoleWriter(dir string) error {
	held, err := pipeHasWriter(dir)
	if errors.Is(err, fs.ErrNotExist) {
		// The pipe may have been deleted while a VMM still holds it.
		var holders []int
		holders, err = findConsoleHolders(isFolder(dir))
		held = len(holders) > 0
	}
	if held {
		return errUnidentified
	}
	return err
}

// pipeHasWriter asks the kernel whether any process can write to the folder's console. Unlike a search of /proc,
// this also sees the processes of other users and of other PID namespaces. It consumes none of the console's output.
func pipeHasWriter(dir string) (bool, error) {
	path := filepath.Join(dir, consolePipe)
	reader, err := unix.Open(path, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return false, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	defer unix.Close(reader)
	var stat unix.Stat_t
	if err := unix.Fstat(reader, &stat); err == nil && stat.Mode&unix.S_IFMT != unix.S_IFIFO {
		return false, fmt.Errorf("the pipe %s: %w", path, fs.ErrNotExist) // a copy of the folder may have a plain file here
	}
	// A pipe reports a hang-up only to a reader that has seen a writer come and go.
	writer, err := unix.Open(path, unix.O_WRONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return false, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	unix.Close(writer)
	hungUp, err := poll(uintptr(reader), unix.POLLHUP, consoleGrace)
	return err == nil && !hungUp, err
}

// poll reports whether an event happens on a descriptor within the timeout.
func poll(fd uintptr, event int16, timeout time.Duration) (bool, error) {
	for deadline := time.Now().Add(timeout); ; {
		left := unix.NsecToTimespec(max(time.Until(deadline), 0).Nanoseconds())
		ready, err := unix.Ppoll([]unix.PollFd{{Fd: int32(fd), Events: event}}, &left, nil)
		if !errors.Is(err, unix.EINTR) {
			return err == nil && ready > 0, os.NewSyscallError("poll", err)
		}
	}
}

// isFolder returns a test for whether a path from /proc names dir. Such a path is absolute and has no symlinks.
func isFolder(dir string) func(string) bool {
	if resolved, err := filepath.EvalSymlinks(dir); err == nil {
		dir, _ = filepath.Abs(resolved)
	}
	return func(path string) bool { return path == dir }
}

// findConsoleHolders lists the processes whose standard error is the console of a folder that matches.
func findConsoleHolders(matches func(dir string) bool) (pids []int, _ error) {
	entries, err := os.ReadDir("/proc")
	if err != nil {
		return nil, err
	}
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil {
			continue
		}
		if holds, err := holdsConsole(pid, matches); err != nil {
			return nil, err
		} else if holds {
			pids = append(pids, pid)
		}
	}
	return pids, nil
}

func holdsConsole(pid int, matches func(dir string) bool) (bool, error) {
	path, err := os.Readlink(fmt.Sprintf("/proc/%d/fd/2", pid))
	// A daemon may inspect every VMM that it can start, so a process that it may not inspect is no VMM of its folder.
	if isNoProcess(err) || errors.Is(err, fs.ErrPermission) {
		return false, nil
	}
	path = strings.TrimSuffix(path, " (deleted)")
	return filepath.Base(path) == consolePipe && matches(filepath.Dir(path)), err
}
