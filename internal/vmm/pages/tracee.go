package pages

import (
	"errors"
	"fmt"
	"runtime"
	"time"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/util/sparse"
)

// ErrUntraceable means that this host does not let the daemon trace its VMMs.
var ErrUntraceable = errors.New("ptrace is not allowed")

var errNotInSyscall = errors.New("the process is not waiting in a system call")

// Tracee is a stopped VMM that runs system calls for the daemon. Only a process itself can map a file into its memory,
// and a stock VMM has no command for that.
//
// If the daemon dies while it traces a VMM, the VMM is killed. So trace a VMM only before its guest runs.
type Tracee struct {
	pid   int
	saved unix.PtraceRegs
}

// CheckTracing returns nil if the daemon may trace this process.
func CheckTracing(pid int) error { return trace(pid, func(*Tracee) error { return nil }) }

// trace stops the main thread of a process, and lets it go on when use returns.
func trace(pid int, use func(*Tracee) error) error {
	// The tracer is a thread, not a process.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if err := unix.PtraceSeize(pid); errors.Is(err, unix.ESRCH) {
		return fmt.Errorf("trace the VMM: %w", err)
	} else if err != nil {
		return fmt.Errorf("%w: %w", ErrUntraceable, err)
	}
	defer unix.PtraceDetach(pid) //nolint:errcheck // fails only if the process has died
	t := &Tracee{pid: pid}
	if err := t.runUntilStop(unix.PtraceInterrupt, &t.saved); err != nil {
		return fmt.Errorf("stop the VMM: %w", err)
	}
	if err := unix.PtraceSetOptions(pid, unix.PTRACE_O_EXITKILL|unix.PTRACE_O_TRACESYSGOOD); err != nil {
		return fmt.Errorf("trace the VMM: %w", err)
	}
	return use(t)
}

// WhileIdle stops an idle VMM, lets act make system calls in it, and lets it go on as if nothing had happened.
func WhileIdle(pid int, act func(*Tracee) error) error {
	for deadline := time.Now().Add(10 * time.Second); ; time.Sleep(200 * time.Microsecond) {
		err := trace(pid, func(t *Tracee) error {
			// The kernel restarts the interrupted system call once the registers are back.
			if int64(t.saved.Orig_rax) < 0 {
				return errNotInSyscall
			}
			return errors.Join(act(t), unix.PtraceSetRegs(pid, &t.saved))
		})
		if !errors.Is(err, errNotInSyscall) || time.Now().After(deadline) {
			return err
		}
	}
}

// OnceMapped stops a VMM just after its main thread has mapped a memory file of this size, and lets act make system
// calls in it. It calls begin once the VMM is traced. That function must start the mapping without waiting for it, and
// must kill a VMM that is not going to map the file.
func OnceMapped(pid int, size int64, begin func(), act func(*Tracee, Mapping) error) error {
	return trace(pid, func(t *Tracee) error {
		begin()
		mapping := Mapping{PID: pid}
		for mapped := int64(0); mapped < size; {
			if err := t.runUntilStop(func(pid int) error { return unix.PtraceSyscall(pid, 0) }, &t.saved); err != nil {
				return fmt.Errorf("wait for the VMM to map its memory: %w", err)
			}
			if region, found := mappedRegion(&t.saved); found && region.Offset == mapped {
				mapping.Regions, mapped = append(mapping.Regions, region), region.End()
			}
		}
		return errors.Join(act(t, mapping), unix.PtraceSetRegs(pid, &t.saved))
	})
}

// mappedRegion recognises the successful end of an mmap of guest memory. At a call's start, its result reads as an error.
func mappedRegion(r *unix.PtraceRegs) (Region, bool) {
	const guestMemory = unix.MAP_PRIVATE | unix.MAP_NORESERVE
	found := r.Orig_rax == unix.SYS_MMAP && int64(r.Rax) > 0 && r.R10&(guestMemory|unix.MAP_ANONYMOUS) == guestMemory
	return Region{sparse.Extent{Offset: int64(r.R9), Length: int64(r.Rsi)}, uintptr(r.Rax)}, found
}

// call makes a system call in the tracee. It sets the registers, and single-steps the system call instruction at which the tracee stopped.
func (t *Tracee) call(number uint64, arguments ...uint64) (uint64, error) {
	const instructionSize = 2
	registers := t.saved
	registers.Rip, registers.Orig_rax, registers.Rax = t.saved.Rip-instructionSize, ^uint64(0), number
	for i, register := range []*uint64{&registers.Rdi, &registers.Rsi, &registers.Rdx, &registers.R10, &registers.R8, &registers.R9}[:len(arguments)] {
		*register = arguments[i]
	}
	err := unix.PtraceSetRegs(t.pid, &registers)
	// A signal that arrives first stops the process before the instruction.
	for err == nil && registers.Rip != t.saved.Rip {
		err = t.runUntilStop(unix.PtraceSingleStep, &registers)
	}
	if result := int64(registers.Rax); err == nil && result < 0 {
		err = unix.Errno(-result)
	}
	if err != nil {
		return 0, fmt.Errorf("system call %d in the VMM: %w", number, err)
	}
	return registers.Rax, nil
}

// runUntilStop makes a request that leads to a stop, and reads the registers there.
func (t *Tracee) runUntilStop(request func(pid int) error, registers *unix.PtraceRegs) error {
	if err := request(t.pid); err != nil {
		return err
	}
	for {
		// Only stops are waited for: an exit is left to the process's owner, and gives ECHILD here.
		err := unix.Waitid(unix.P_PID, t.pid, new(unix.Siginfo), unix.WSTOPPED, nil)
		if err == nil {
			return unix.PtraceGetRegs(t.pid, registers)
		} else if !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}
