package jail

// This file runs inside a husk's container. husk.go is the daemon's side.

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	maxOrder = 128 << 10
	// maxDescriptors is the most that the kernel passes at once.
	maxDescriptors = 253
)

// BecomeVMM sends a ticket to a daemon's socket, and replaces this process with the VMM that the daemon names. It returns only if it fails.
// It uses only raw system calls, since the VMM needs the descriptor numbers that the Go runtime's poller would take.
func BecomeVMM(socket, ticket string) error {
	runtime.LockOSThread()
	o, descriptors, err := awaitOrder(socket, ticket)
	if err != nil {
		return err
	}
	fmt.Printf("Running %s. Its console goes to forkd.\n", o.Argv[0])
	if o.WorkDir != "" {
		if err := os.Chdir(workDir); err != nil {
			return err
		}
	}
	if err := runSteps(o, limit, forbidNewPrivileges, filterSyscalls); err != nil {
		return err
	}
	// The descriptors first move to high numbers, since one of them may have the number that another needs.
	for i, fd := range descriptors {
		if descriptors[i], err = unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, FirstFile+len(descriptors)); err != nil {
			return err
		}
	}
	program, console, files := descriptors[0], descriptors[1], descriptors[2:]
	err = errors.Join(unix.Dup3(console, 1, 0), unix.Dup3(console, 2, 0))
	for i, fd := range files {
		err = errors.Join(err, unix.Dup3(fd, FirstFile+i, 0))
	}
	if err != nil {
		return err
	}
	// The program is run by its path if the image has it, so that the process keeps the program's name.
	path := o.Argv[0]
	if unix.Access(path, unix.X_OK) != nil {
		path = fmt.Sprint(FileDir, "/", program)
	}
	return fmt.Errorf("run %s: %w", o.Argv[0], syscall.Exec(path, o.Argv, nil))
}

func awaitOrder(socket, ticket string) (o order, descriptors []int, _ error) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err == nil {
		err = unix.Connect(fd, &unix.SockaddrUnix{Name: socket})
	}
	if err == nil {
		_, err = unix.Write(fd, []byte(ticket))
	}
	if err != nil {
		return o, nil, fmt.Errorf("reach forkd at %s: %w", socket, err)
	}
	text, rights := make([]byte, maxOrder), make([]byte, unix.CmsgSpace(4*maxDescriptors))
	var n, rightsLength int
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		n, rightsLength, _, _, err = unix.Recvmsg(fd, text, rights, unix.MSG_CMSG_CLOEXEC)
	}
	if err != nil || n == 0 {
		return o, nil, errors.Join(errors.New("forkd no longer needs this husk"), err)
	}
	messages, err := unix.ParseSocketControlMessage(rights[:rightsLength])
	if err == nil && len(messages) == 1 {
		descriptors, err = unix.ParseUnixRights(&messages[0])
	}
	if err == nil {
		err = json.Unmarshal(text[:n], &o)
	}
	if err != nil || len(descriptors) < 2 || len(o.Argv) == 0 {
		return o, nil, errors.Join(errors.New("the order from forkd is incomplete"), err)
	}
	return o, descriptors, nil
}
