package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

func (n *node) build(name, image string, init ...string) error {
	_, err := n.BuildTemplate(n.t.Context(), api.TemplateRequest{Name: name, TemplateSpec: api.TemplateSpec{Image: image, Init: init}})
	return err
}

func (n *node) templateNames() (list []string) {
	n.t.Helper()
	templates, err := n.Templates(n.t.Context())
	require.NoError(n.t, err)
	for _, template := range templates {
		list = append(list, template.Name)
	}
	return list
}

func (n *node) manifests(template string) []string {
	n.t.Helper()
	found, err := filepath.Glob(filepath.Join(n.Home.Templates(), template+".*", "snapshots", "*", "manifest.json"))
	require.NoError(n.t, err)
	return found
}

func TestImagePythonPack(t *testing.T) {
	t.Parallel()
	b := newNode(t).create(api.CreateRequest{})
	require.Equal(t, api.Quantity("512Mi"), b.Memory)
	assert.Equal(t, "42\n", b.exec(api.ExecRequest{Code: "print(6 * 7)"}).Stdout)
	assert.Equal(t, "6", b.sh(`python -c 'import pandas, IPython, matplotlib; print(pandas.Series([1, 2, 3]).sum())'`))
	assert.Equal(t, "0", b.sh("bash -c 'git --version && curl --version && type ipython' > /dev/null && sudo id -u"))

	b.sh(`mkdir -p w/tiny-1.0.dist-info && cd w && echo 'answer = 42' > tiny.py && cd tiny-1.0.dist-info && touch RECORD &&
		printf 'Metadata-Version: 2.1\nName: tiny\nVersion: 1.0\n' > METADATA &&
		printf 'Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n' > WHEEL &&
		cd .. && python -m zipfile -c ../tiny-1.0-py3-none-any.whl *`)
	assert.Equal(t, "42", b.sh("pip install -q --no-index tiny-1.0-py3-none-any.whl && python -c 'import tiny; print(tiny.answer)'"))
}

func TestTemplateLife(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	require.NoError(t, n.build("app", "shell", "echo built-$(uname -r) > marker", "httpd -p 8080"))
	first := n.create(api.CreateRequest{Template: "app"})
	require.Equal(t, first.sh("echo built-$(uname -r)"), first.sh("wget -qO- http://127.0.0.1:8080/marker"), "steps run in the VM, and the processes they start keep running")

	failure := requireCode(t, api.CodeBuildFailed, n.build("app", "shell", "echo other > marker", "echo last words >&2; exit 3", "echo never"))
	require.Equal(t, map[string]any{"index": 1.0, "kind": "init", "exit_code": 3.0, "output": "last words"}, failure.Context)
	require.Contains(t, n.create(api.CreateRequest{Template: "app"}).sh("cat marker"), "built-")

	require.NoError(t, n.RemoveTemplate(t.Context(), "app"))
	require.Empty(t, n.manifests("app"))
	_, err := n.Create(t.Context(), api.CreateRequest{Template: "app"})
	requireCode(t, api.CodeNotFound, err)
	require.Contains(t, first.fork(1)[0].sh("echo 3 > /proc/sys/vm/drop_caches; cat marker"), "built-")
}

func TestImageWhoseBuildFailsIsNotServed(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	before := names(n.Home.Templates())
	requireCode(t, api.CodeBuildFailed, n.build("bad", "shell", "false"))
	require.Equal(t, before, names(n.Home.Templates()))
	_, err := n.Create(t.Context(), api.CreateRequest{Template: "bad"})
	requireCode(t, api.CodeNotFound, err)
}

func TestImageIsBuiltOnceForConcurrentCreates(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	var creating sync.WaitGroup
	for range 3 {
		creating.Go(func() {
			_, err := n.Create(t.Context(), api.CreateRequest{Image: "shell", Resources: api.Resources{Memory: "192Mi"}})
			assert.NoError(t, err)
		})
	}
	creating.Wait()
	inodes := map[string]os.FileInfo{}
	for _, id := range n.ids() {
		inodes[id], _ = os.Stat(filepath.Join(n.Home.VMs(), id, "memory"))
		require.True(t, os.SameFile(inodes[id], inodes[n.ids()[0]]))
	}
	require.Len(t, inodes, 3)
}

func TestImageFromAnotherHostIsRebuilt(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	manifest := n.manifests("mitos-default-shell")[0]
	editJSON(t, manifest, func(m map[string]any) { m["platform"].(map[string]any)["cpu"] = "another" })
	require.Equal(t, "ok", n.shell().sh("echo ok"))
	rebuilt, err := os.ReadFile(manifest)
	require.NoError(t, err)
	require.NotContains(t, string(rebuilt), "another")
}

func TestSnapshotThatTheVMMRefusesIsRebuilt(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	devices := filepath.Join(filepath.Dir(n.manifests("mitos-default-shell")[0]), "devices")
	require.NoError(t, os.Remove(devices))
	require.NoError(t, os.WriteFile(devices, []byte("no saved state of any VMM"), 0o444))
	require.Equal(t, "ok", n.shell().sh("echo ok"))
}

func TestGuestThatNeverBoots(t *testing.T) {
	t.Parallel()
	notExt4 := filepath.Join(t.TempDir(), "root.ext4")
	require.NoError(t, os.WriteFile(notExt4, []byte(strings.Repeat("\x53\xef", 1<<16)), 0o600))

	// With its cache emptied, this node has to boot a kernel, which no host does in 50 ms. A restore from the cache might finish in time.
	impatient := newNode(t, "--boot-timeout", "50ms")
	_, err := impatient.Collect(t.Context(), api.CollectRequest{All: true})
	require.NoError(t, err)
	for want, n := range map[string]*node{"mount /dev/vda": newNode(t), "did not answer within 50ms": impatient} {
		before := names(n.Home.Templates())
		_, err := n.Create(t.Context(), api.CreateRequest{Image: notExt4})
		require.Contains(t, requireCode(t, api.CodeBootFailed, err).Cause, want)
		require.Equal(t, before, names(n.Home.Templates()))
	}
}
