package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/vmm"
)

func TestEachVolumePolicyHoldsAcrossAFork(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	log, err := n.buildSpec("app", api.TemplateSpec{
		Image:      "shell",
		BuildSteps: []api.BuildStep{{Run: "for d in /cow /clone /mnt/fresh /share; do mkdir -p $d; echo built > $d/built; chown nobody $d; done"}},
		Volumes: []api.Volume{
			{Name: "cow", Size: "64Mi"}, {Name: "clone", ForkPolicy: api.ForkClone},
			{Name: "fresh", MountPath: "/mnt/fresh", Size: "16Mi", ForkPolicy: api.ForkFresh}, {Name: "share", ForkPolicy: api.ForkShare},
		},
	})
	require.NoError(t, err, log)
	parent := n.create(api.CreateRequest{Template: "app"})
	require.Equal(t, api.Volume{Name: "cow", Size: "64Mi", MountPath: "/cow", ForkPolicy: api.ForkSnapshot}, parent.Volumes[0])
	const list = "echo /cow/* /clone/* /mnt/fresh/* /share/*"
	parent.sh("head -c 1048576 /dev/urandom > /tmp/1; for d in /cow /clone; do cat $(yes /tmp/1 | head -n 8) > $d/parent; done; sync; touch /mnt/fresh/parent")
	require.Contains(t, parent.exec(api.ExecRequest{Command: "dd if=/dev/zero of=/mnt/fresh/full bs=1M count=20"}).Stderr, "No space")
	inParent := "/cow/built /cow/parent /clone/built /clone/parent /mnt/fresh/full /mnt/fresh/parent /share/built"

	children := parent.fork(2)
	for _, child := range children {
		assert.Equal(t, "/cow/built /cow/parent /clone/built /clone/parent /mnt/fresh/* /share/built", child.sh(list))
		child.sh("cmp /cow/parent /clone/parent")
		assert.Zero(t, child.exec(api.ExecRequest{Command: "touch /cow/child /clone/child /mnt/fresh/child", User: "nobody"}).ExitCode)
		assert.Contains(t, child.exec(api.ExecRequest{Command: "touch /share/child"}).Stderr, "Read-only")
		assert.True(t, sameFile(t, filepath.Join(parent.dir(), vmm.ReadOnlyFile(1)), filepath.Join(child.dir(), vmm.ReadOnlyFile(1))), "there is one shared copy")
	}
	assert.Equal(t, inParent, parent.sh(list))
	assert.Equal(t, "/mnt/fresh/*", children[0].fork(1)[0].sh("echo /mnt/fresh/*"))
	if _, own := dirtree.Size(children[1].dir()); children[1].Isolation == api.IsolationEmulated {
		assert.InDelta(t, 12<<20, own, 4<<20, "a child has its own copy of the clone volume, but not of the cow volume")
	}

	holder := parent.start("cd /mnt/fresh; touch /tmp/holding; exec sleep 600", false)
	parent.awaitFile("/tmp/holding")
	_, err = parent.api().Fork(t.Context(), api.ForkRequest{})
	require.Contains(t, requireCode(t, api.CodeConflict, err).Cause, "/mnt/fresh is in use by process")
	require.NoError(t, parent.api().Process(holder).Signal(t.Context(), "KILL"))

	_, err = parent.api().Pause(t.Context())
	require.NoError(t, err)
	n.restart(syscall.SIGKILL)
	_, err = parent.api().Resume(t.Context(), api.ResumeRequest{DiscardMemory: true})
	require.NoError(t, err)
	assert.Equal(t, inParent, parent.sh(list))
	assert.NotContains(t, parent.fork(1)[0].sh(list), "fresh/parent")
}

func sameFile(t *testing.T, a, b string) bool {
	first, err := os.Stat(a)
	require.NoError(t, err)
	second, err := os.Stat(b)
	require.NoError(t, err)
	return os.SameFile(first, second)
}

func TestAVMHoldsTheMaximumOfOverlaysAndVolumes(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	large := func(name string) string { return "RUN head -c 18000000 /dev/zero > " + name }
	n.buildDockerfile("lower", "FROM shell", large("a"), large("b"), large("c"))
	n.buildDockerfile("upper", "FROM lower", large("d"), large("e"), large("f"), "VOLUME /1 /2 /3 /4 /5 /6")
	b := n.create(api.CreateRequest{Template: "upper"})
	require.FileExists(t, filepath.Join(b.dir(), vmm.ReadOnlyFile(vmm.MaxOverlays)))
	b.sh("for d in /[1-6]; do echo $d > $d/name; done")
	require.Equal(t, "a b c d e f /1 /2 /3 /4 /5 /6", strings.Join(strings.Fields(b.fork(1)[0].sh("ls; cat /[1-6]/name")), " "))

	_, err := n.buildSpec("more", api.TemplateSpec{Dockerfile: "FROM upper\nRUN true"})
	require.Contains(t, requireCode(t, api.CodeInvalidInput, err).Cause, "overlays")
}
