package jail

import (
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// deniedSyscalls lists the system calls that a VMM never needs under mitos. The VMM's own filter may allow them.
func deniedSyscalls() []uint32 {
	return []uint32{
		// Shared files are read-only by their mode, which their owner could otherwise change.
		unix.SYS_CHMOD, unix.SYS_FCHMOD, unix.SYS_FCHMODAT, unix.SYS_FCHMODAT2,
		unix.SYS_SETXATTR, unix.SYS_LSETXATTR, unix.SYS_FSETXATTR, unix.SYS_SETXATTRAT,
		// io_uring does such things without passing this filter.
		unix.SYS_IO_URING_SETUP,
		unix.SYS_UNSHARE, unix.SYS_SETNS, unix.SYS_MOUNT, unix.SYS_PTRACE, unix.SYS_BPF, unix.SYS_PERF_EVENT_OPEN,
		unix.SYS_KEYCTL, unix.SYS_ADD_KEY, unix.SYS_REQUEST_KEY,
	}
}

func filterSyscalls(order) error {
	const (
		numberField, archField, firstArgument = 0, 4, 16 // of struct seccomp_data
		x32Bit                                = 0x40000000

		load    = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS
		ifEqual = unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K
		ifAbove = unix.BPF_JMP | unix.BPF_JGE | unix.BPF_K
		answer  = unix.BPF_RET | unix.BPF_K
	)
	// A denied call fails with ENOSYS, because libraries then fall back to another call.
	deny := unix.SockFilter{Code: answer, K: unix.SECCOMP_RET_ERRNO | uint32(unix.ENOSYS)}
	program := []unix.SockFilter{
		{Code: load, K: archField},
		{Code: ifEqual, K: unix.AUDIT_ARCH_X86_64, Jt: 1}, deny,
		{Code: load, K: numberField},
		{Code: ifAbove, K: x32Bit, Jf: 1}, deny,
	}
	for _, number := range deniedSyscalls() {
		program = append(program, unix.SockFilter{Code: ifEqual, K: number, Jf: 1}, deny)
	}
	// Unix sockets only: some other families, such as vsock, ignore network namespaces.
	program = append(program,
		unix.SockFilter{Code: ifEqual, K: unix.SYS_SOCKET, Jf: 3},
		unix.SockFilter{Code: load, K: firstArgument},
		unix.SockFilter{Code: ifEqual, K: unix.AF_UNIX, Jt: 1}, deny,
		unix.SockFilter{Code: answer, K: unix.SECCOMP_RET_ALLOW})

	filter := unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]}
	if _, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, 0, uintptr(unsafe.Pointer(&filter))); errno != 0 {
		return os.NewSyscallError("seccomp", errno)
	}
	return nil
}
