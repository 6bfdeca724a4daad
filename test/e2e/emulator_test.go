package e2e

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// flagsProbe prints whether cmpxchg16b corrupts the CPU's flags with an operand of an earlier instruction.
const flagsProbe = `
import ctypes, mmap
code = bytes.fromhex(
    "53 31c0 31d2 31db 31c9"  # push rbx, and clear the registers that cmpxchg16b reads
    "9c 9d"                   # pushf; popf
    "4801f0"                  # add rax, rsi
    "480fc70f"                # cmpxchg16b [rdi]
    "9c 58 5b c3")            # return the flags
page = mmap.mmap(-1, 4096, prot=mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC)
page.write(code)
start = ctypes.addressof(ctypes.c_char.from_buffer(page))
reserved_flag = 1 << 30
flags_after = ctypes.CFUNCTYPE(ctypes.c_uint64, ctypes.c_uint64, ctypes.c_uint64)(start)
print(any(flags_after(start + 2048, reserved_flag) & reserved_flag for _ in range(10)))
`

// The kernel's allocator uses cmpxchg16b, and panics if an interrupt finds the flags corrupted.
func TestTheKernelAvoidsAnInstructionThatIsEmulatedWrongly(t *testing.T) {
	t.Parallel()
	sandbox := newNode(t).python()
	corruptsFlags := sandbox.py().eval(flagsProbe) == "True"
	kernelUsesIt := strings.Contains(sandbox.sh("grep ^flags /proc/cpuinfo"), " cx16")
	t.Logf("cmpxchg16b corrupts the flags: %t; the kernel uses it: %t", corruptsFlags, kernelUsesIt)
	require.NotEqual(t, corruptsFlags, kernelUsesIt)
}
