package agent

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/guest/protocol"
)

const (
	defaultPath   = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
	defaultLocale = "C.UTF-8"
)

// child is a launched command, with the agent's ends of its pipes.
type child struct {
	pid     int
	stdin   *os.File
	outputs [2]*os.File
	// terminal is set if stdin and the first output are a terminal. There is then no second output.
	terminal bool
}

// spawn launches a command as the leader of a new session, inside the cgroup g.
// It does not use os.Process, because processTable.reap collects every child.
func spawn(request protocol.Start, input *os.File, g *group) (child, error) {
	if len(request.Argv) == 0 {
		return child{}, fmt.Errorf("empty command: %w", syscall.EINVAL)
	}
	user, err := lookupAccount(request.User)
	if err != nil {
		return child{}, err
	}
	if err := checkDir(request.Dir); err != nil {
		return child{}, fmt.Errorf("working directory %s: %w", request.Dir, err)
	}
	env := withDefaults(request.Env, "PATH", defaultPath, "HOME", user.home, "USER", user.name, "LANG", defaultLocale)
	program, err := lookPath(request.Argv[0], request.Dir, getenv(env, "PATH"))
	if err != nil {
		return child{}, err
	}

	var c child
	var theirs []uintptr
	if request.Terminal != nil {
		theirs, err = c.connectTerminal(*request.Terminal, user)
	} else {
		theirs, err = c.connectPipes(request.Stdin, input, user)
	}
	if err == nil {
		c.pid, err = syscall.ForkExec(program, request.Argv, &syscall.ProcAttr{
			Dir: request.Dir, Env: env, Files: theirs,
			Sys: &syscall.SysProcAttr{Setsid: true, Setctty: c.terminal, Credential: &user.Credential, UseCgroupFD: true, CgroupFD: int(g.dir.Fd())},
		})
	}
	for _, fd := range slices.Compact(theirs) {
		unix.Close(int(fd))
	}
	if err != nil {
		for _, file := range append(c.outputs[:], c.stdin) {
			file.Close()
		}
		return child{}, fmt.Errorf("%s: %w", request.Argv[0], err)
	}
	return c, nil
}

// connectPipes makes a command's standard streams, and returns the command's ends of them.
// After a failure it returns the ends that it has made, so that the caller can close them.
func (c *child) connectPipes(openStdin bool, input *os.File, user account) (theirs []uintptr, err error) {
	for number, ours := range []**os.File{&c.stdin, &c.outputs[0], &c.outputs[1]} {
		var fd int
		if number == 0 && !openStdin {
			fd, err = unix.FcntlInt(input.Fd(), unix.F_DUPFD_CLOEXEC, 0)
		} else {
			*ours, fd, err = standardPipe(number, user)
		}
		if err != nil {
			return theirs, err
		}
		theirs = append(theirs, uintptr(fd))
	}
	return theirs, nil
}

// standardPipe makes the pipe for a command's descriptor 0, 1 or 2.
func standardPipe(number int, user account) (ours *os.File, theirs int, err error) {
	var ends [2]int
	if err := unix.Pipe2(ends[:], unix.O_CLOEXEC); err != nil {
		return nil, 0, err
	}
	if number == 0 {
		ends[0], ends[1] = ends[1], ends[0]
	}
	// Give the pipe to the user, because only its owner can reopen it as /dev/stdout. Neither call can fail on a new pipe.
	_ = unix.Fchown(ends[1], int(user.Uid), int(user.Gid))
	_ = unix.SetNonblock(ends[0], true)
	return os.NewFile(uintptr(ends[0]), "pipe"), ends[1], nil
}

func checkDir(path string) error {
	var stat unix.Stat_t
	return unix.Stat(path+"/", &stat)
}

func lookPath(name, dir, searchPath string) (string, error) {
	if strings.Contains(name, "/") {
		return name, nil
	}
	for _, folder := range filepath.SplitList(searchPath) {
		path := filepath.Join(cmp.Or(folder, "."), name)
		if !filepath.IsAbs(path) {
			path = filepath.Join(dir, path)
		}
		if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() && info.Mode()&0o111 != 0 {
			return path, nil
		}
	}
	return "", fmt.Errorf("%s is not on the PATH: %w", name, syscall.ENOENT)
}

func getenv(env []string, name string) string {
	for _, variable := range env {
		if value, ok := strings.CutPrefix(variable, name+"="); ok {
			return value
		}
	}
	return ""
}

// withDefaults adds to env each variable that it does not already set. pairs alternates names and values.
func withDefaults(env []string, pairs ...string) []string {
	set := map[string]bool{}
	for _, variable := range env {
		name, _, _ := strings.Cut(variable, "=")
		set[name] = true
	}
	for ; len(pairs) > 0; pairs = pairs[2:] {
		if !set[pairs[0]] && pairs[1] != "" {
			env = append(env, pairs[0]+"="+pairs[1])
		}
	}
	return env
}
