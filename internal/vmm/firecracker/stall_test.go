package firecracker

import (
	"os/exec"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/vmm/cgroup"
	"mitos.run/mitos/internal/vmm/process"
)

func TestTheDiskIsNotWatchedForAVMMThatHasEnded(t *testing.T) {
	dir, cmd := t.TempDir(), exec.Command("true")
	cmd.SysProcAttr = &syscall.SysProcAttr{}
	p, err := process.Start(dir, func(func(cgroup.Group) error) error { return nil }, cmd)
	require.NoError(t, err)
	defer p.Detach()
	<-p.Exited()
	require.False(t, new(Driver).newMachine(p, dir, machineRecord{}).AwaitStall(nil))
}
