package vm

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestTheExcerptTellsWhereTheKernelCrashed(t *testing.T) {
	const console = `the workload said this
[    3.668001] Oops: int3: 0000 [#1] PREEMPT SMP NOPTI
[    3.668002] Hardware name: Bochs
[    3.668003] RIP: 0010:__kmalloc_noprof+0x6a/0x3e0
[    3.668004] RSP: 0018:ffffc90000013b30 EFLAGS: 00000246
[    3.668005] RAX: 0000000000000000 RBX: 0000000000000008
[    3.668006] R13: 0000000000000dc0 R14: 0000000000000008
[    3.668007]  ? die+0x36/0x90
[    3.668008]  do_sys_open+0x1/0x2
[    3.668009] CR2: 00003812a590c000
[    3.669003] Kernel panic - not syncing: Fatal exception in interrupt
[    3.669004] Kernel Offset: disabled
`
	assert.Equal(t, `[    3.668001] Oops: int3: 0000 [#1] PREEMPT SMP NOPTI
[    3.668003] RIP: 0010:__kmalloc_noprof+0x6a/0x3e0
[    3.668008]  do_sys_open+0x1/0x2
[    3.669003] Kernel panic - not syncing: Fatal exception in interrupt`, consoleExcerpt([]byte(console)))
	assert.Equal(t, "2\n3\n4\nagent: no disk\nKernel panic - init ended", consoleExcerpt([]byte("1\n2\n3\n4\nagent: no disk\nKernel panic - init ended\nstack\n")))
}

func TestASilentConsoleIsSaidToBeEmpty(t *testing.T) {
	assert.Equal(t, "its console is empty", describeConsole([]byte("\n")))
	assert.Equal(t, "its console ends: no disk", describeConsole([]byte("no disk\n")))
}
