//go:build kvm

// These tests need root and dm-crypt, which the emulated host of `make test-kvm` has.

package e2e

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/storage/luks"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/storage/store/backend"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/test/testbed"
)

// emptyHome returns a state folder with no templates. Without root, it checks that encryption is refused, and returns "".
func emptyHome(t *testing.T, key string) home.Dir {
	t.Helper()
	state := newHome(t)
	require.NoError(t, os.RemoveAll(state.Templates()))
	require.NoError(t, os.RemoveAll(state.Cache()))
	if os.Geteuid() != 0 {
		require.Contains(t, startupError(t, state, "--enable-encryption", "--kms", key), "the daemon is not root")
		return ""
	} else if err := luks.Check(); err != nil {
		testbed.Skip(t, "%v", err)
	}
	return state
}

// scopes lists the encryption scopes that have a data key and whose id starts with kind.
func (n *node) scopes(kind string) (ids []string) {
	for _, id := range names(filepath.Join(n.Home.DataKeys(), "scopes")) {
		if strings.HasPrefix(id, kind) {
			ids = append(ids, id)
		}
	}
	return ids
}

// keyOf returns the path of the data key that belongs to owner, or "" if there is none.
func (n *node) keyOf(owner string) string {
	n.t.Helper()
	for _, id := range n.scopes("") {
		var key struct{ For string }
		path := filepath.Join(n.Home.DataKeys(), "scopes", id)
		readJSON(n.t, path, &key)
		if key.For == owner {
			return path
		}
	}
	return ""
}

// objectsHolding lists the objects in a store's folder that contain text, either as stored or after decompression.
func objectsHolding(t *testing.T, dir, text string) (found []string) {
	require.NoError(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		stored, err := os.ReadFile(path)
		if expanded, _ := store.Expand(stored, backend.MaxObject); bytes.Contains(append(stored, expanded...), []byte(text)) {
			found = append(found, path)
		}
		return err
	}))
	return found
}

func (n *node) fileOf(workspace, name string) (string, error) {
	var archive bytes.Buffer
	if err := n.Workspace(workspace).Export(n.t.Context(), api.Head, &archive); err != nil {
		return "", err
	}
	return readTar(n.t, &archive, false)[name], nil
}

func TestWithEncryptionAMarkerIsInNoStoredFileAndEachScopeShredsAlone(t *testing.T) {
	key, configured, remote := newKeyFile(t, t.TempDir()), t.TempDir(), t.TempDir()
	state := emptyHome(t, key)
	if state == "" {
		return
	}
	ctx, flags := t.Context(), []string{"--enable-encryption", "--kms", key, "--store", configured}
	n := startNode(t, state, "", func() *exec.Cmd { return bed.Daemon(state, flags...) })
	require.NoError(t, exec.Command("git", "init", "-q", "--bare", remote).Run())

	// The marker goes into a step's layer, a template's memory, a sandbox's memory and disk, a revision and a git checkout.
	marker := "marker" + rand.Text()
	n.buildDockerfile("app", "FROM shell", "RUN echo "+marker+" > /built", "CMD cp /built /dev/shm/started", "HEALTHCHECK CMD test -s /dev/shm/started")
	n.push("app", "")
	_, err := n.CreateWorkspace(ctx, ws)
	require.NoError(t, err)
	parent := n.create(api.CreateRequest{Template: "app", Workspace: ws})
	parent.sh("cp /built written; yes " + marker + " | head -c 1000000 > /dev/shm/held; sync")
	holds := func(b *testSandbox) {
		t.Helper()
		require.Equal(t, strings.Repeat(marker+"\n", 3)+marker, b.sh("cat /built /dev/shm/started written; head -n 1 /dev/shm/held"))
	}
	require.Nil(t, parent.commit(api.Output{Git: &api.GitOutput{Remote: remote}}).Revision.Push.Error)
	child, checkpoint, stranger := parent.fork(1)[0], parent.checkpoint(), n.create(api.CreateRequest{Template: "app"})
	stranger.sh("echo mine > file")
	parent.pause()
	stranger.pause()
	require.Len(t, n.scopes("family-"), 2)
	require.Empty(t, n.scopes("passing-"))

	syscall.Sync()
	plain, _ := filepath.Glob("/run/mitos/*/paused/" + parent.ID + ".*")
	require.NotEmpty(t, (&node{Daemon: &testbed.Daemon{Home: home.Dir(plain[0])}, t: t}).filesHolding(marker), "the search finds the marker in an unlocked container")
	require.Empty(t, n.filesHolding(marker))
	require.Empty(t, append(objectsHolding(t, state.Store(), marker), objectsHolding(t, configured, marker)...))
	for _, name := range names(state.Containers()) {
		container, err := os.Open(filepath.Join(state.Containers(), name))
		require.NoError(t, err)
		magic, _ := io.ReadAll(io.LimitReader(container, 8))
		require.Equal(t, "LUKS\xba\xbe\x00\x02", string(magic))
		container.Close()
	}

	n.restart(syscall.SIGKILL)
	holds(child)
	child.discard()

	// When no VM is left, stopping the daemon locks every container. So the next start is like a start after a reboot.
	n.Stop(syscall.SIGTERM)
	for _, id := range n.scopes("") {
		require.NoFileExists(t, "/dev/mapper/mitos-"+id)
		require.NoDirExists(t, "/run/mitos/"+id)
	}
	require.Contains(t, startupError(t, state), "it is encrypted")
	require.Contains(t, startupError(t, state, "--enable-encryption", "--kms", newKeyFile(t, t.TempDir())), "another key file wrapped this data key")
	n.start(state)

	// A removed template's key is kept for as long as sandboxes need the template's files.
	require.NoError(t, n.RemoveTemplate(ctx, "app"))
	require.NotEmpty(t, n.keyOf("the template app"))
	parent.resume()
	holds(parent)
	parent.discard()
	booted := n.create(api.CreateRequest{Snapshot: checkpoint, ResumeRequest: api.ResumeRequest{DiscardMemory: true}})
	require.Equal(t, marker, booted.sh("cat written"))
	booted.terminate()
	require.Len(t, n.scopes("family-"), 2, "a checkpoint is part of its family")
	require.NoError(t, n.RemoveCheckpoint(ctx, checkpoint))
	require.Len(t, n.scopes("family-"), 1)
	stranger.resume()
	require.Equal(t, "mine\n"+marker, stranger.sh("cat file /built"))
	stranger.terminate()
	require.Empty(t, append(n.scopes("family-"), strings.Fields(n.keyOf("the template app"))...))
	require.Len(t, names(state.Containers()), 2, "only the containers of the node and of the pack are left")

	// A removed workspace cannot be read, even if its files are restored from a backup. Its fork and the pushed template are still intact.
	_, err = n.work().Fork(ctx, api.Head, "fork")
	require.NoError(t, err)
	backup := t.TempDir()
	require.NoError(t, exec.Command("cp", "-al", filepath.Join(configured, "encrypted", n.scopes("node-")[0]), filepath.Join(state.Workspaces(), ws+".json"), backup).Run())
	require.NoError(t, n.work().Remove(ctx))
	require.NoError(t, exec.Command("sh", "-c", `cp -rn "$0"/node-* "$1"/encrypted; cp "$0"/*.json "$2"`, backup, configured, state.Workspaces()).Run())
	n.restart(syscall.SIGKILL)
	_, err = n.fileOf(ws, "written")
	require.Contains(t, requireCode(t, api.CodeCorrupt, err).Cause, "is gone")
	require.NoError(t, n.work().Remove(ctx))
	written, err := n.fileOf("fork", "written")
	require.NoError(t, err)
	require.Equal(t, marker, written)

	other := emptyHome(t, key)
	second := startNode(t, other, "", func() *exec.Cmd { return bed.Daemon(other, flags...) })
	second.pull("app")
	require.Equal(t, marker, second.runInTemplate("app", "cat /dev/shm/started"))
	require.NoError(t, second.UnpublishTemplate(ctx, "app"))
	require.Equal(t, []string{"shared"}, names(filepath.Join(configured, "encrypted", "shared", "scopes")))
	_, err = n.Collect(ctx, api.CollectRequest{All: true})
	require.NoError(t, err)
	checked, err := n.Check(ctx)
	require.NoError(t, err)
	require.Empty(t, checked.Problems)
}

func TestWithEncryptionACrashOrALostKeyCostsOnlyItsOwnScope(t *testing.T) {
	key := newKeyFile(t, t.TempDir())
	state := emptyHome(t, key)
	if state == "" {
		return
	}
	flags := []string{"--enable-encryption", "--kms", key}
	swap := filepath.Join(t.TempDir(), "swap")
	if os.Getenv("MITOS_TEST_NESTED") != "" { // a test must not change a real host's swap
		require.NoError(t, exec.Command("sh", "-ec", `PATH=$PATH:/usr/sbin:/sbin; umask 77; head -c 1M /dev/zero > "$0"; mkswap "$0"; swapon "$0"`, swap).Run())
		said := startupError(t, state, flags...)
		require.NoError(t, exec.Command("sh", "-ec", `PATH=$PATH:/usr/sbin:/sbin; swapoff "$0"`, swap).Run())
		require.Contains(t, said, "swaps to "+swap)
	}
	n := startNode(t, state, "", func() *exec.Cmd { return bed.Daemon(state, flags...) })

	lost := n.shell()
	lost.sh("echo lost > file")
	lost.pause()
	family := n.scopes("family-")[0]
	spared := n.create(api.CreateRequest{Image: "shell", Secrets: map[string]api.Secret{"TOKEN": {Value: "hunter2hunter2"}}})
	require.NoFileExists(t, state.SecretKey())

	creating := make(chan error)
	go func() { _, err := n.Create(context.Background(), api.CreateRequest{Image: "shell"}); creating <- err }()
	eventually(t, func(c *assert.CollectT) { assert.Len(c, n.scopes("family-"), 3) })
	n.Stop(syscall.SIGKILL)
	require.Error(t, <-creating)
	require.NoError(t, os.Rename(state.DataKeys(), key+".all"))
	require.Contains(t, startupError(t, state, flags...), "its key is gone")
	require.NoError(t, os.Rename(key+".all", state.DataKeys()))
	path := filepath.Join(state.DataKeys(), "scopes", family)
	require.NoError(t, os.Rename(path, key+".aside"))
	n.start(state)
	require.Equal(t, []string{spared.ID}, n.ids())
	require.Len(t, n.scopes("family-"), 1)
	require.NoDirExists(t, "/run/mitos/"+family)
	spared.pause()
	spared.resume()
	require.Equal(t, "hunter2hunter2", spared.sh("echo $TOKEN"))

	// A container that is unmounted behind the daemon's back looks empty. Garbage collection must not remove it.
	require.NoError(t, os.Rename(key+".aside", path))
	n.restart(syscall.SIGTERM)
	require.NoError(t, syscall.Unmount("/run/mitos/"+family, syscall.MNT_DETACH))
	_, err := n.Collect(t.Context(), api.CollectRequest{})
	require.NoError(t, err)
	n.restart(syscall.SIGTERM)
	lost.resume()
	require.Equal(t, "lost", lost.sh("cat file"))
}

func TestWithEncryptionAFullDiskLosesNothingThatWasStored(t *testing.T) {
	key, disk := newKeyFile(t, t.TempDir()), t.TempDir()
	seed := emptyHome(t, key)
	if seed == "" {
		return
	}
	ctx, state := t.Context(), home.Dir(filepath.Join(disk, "home"))
	require.NoError(t, syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=2G"))
	t.Cleanup(func() {
		assert.NoError(t, errors.Join(bed.RemoveHome(context.Background(), state), syscall.Unmount(disk, syscall.MNT_DETACH)))
	})
	require.NoError(t, exec.Command("cp", "-a", string(seed), string(state)).Run())
	n := startNode(t, state, "", func() *exec.Cmd { return bed.Daemon(state, "--enable-encryption", "--kms", key) })
	b := n.createBound()
	b.sh("echo first > file")
	paused := b.fork(1)[0]
	paused.pause()
	b.sh("echo second > file; echo kept > other; sync")
	family := "/run/mitos/" + n.scopes("family-")[0]
	resize := func(mebibytes int) {
		require.NoError(t, syscall.Mount("", disk, "", syscall.MS_REMOUNT, fmt.Sprintf("size=%dM", mebibytes)))
	}
	free := func(dir string) int64 {
		var filesystem syscall.Statfs_t
		assert.NoError(t, syscall.Statfs(dir, &filesystem))
		return int64(filesystem.Bavail) * filesystem.Bsize
	}

	busy := b.fork(1)[0]
	writer := busy.start("until [ -e /dev/shm/stop ]; do head -c 50000 /dev/urandom >> written && sync && sleep 0.1 || exit 1; done", false)
	// Shrink the disk in steps. Firecracker can be suspended in time only if its container fills up along with the disk.
	for size := 2048; free(family) > 0; size -= 32 {
		resize(size)
		eventually(t, func(c *assert.CollectT) { assert.LessOrEqual(c, free(family), max(free(disk)-1<<30, 0)) })
		time.Sleep(250 * time.Millisecond)
	}
	resize(1024)
	busy.awaitSuspended()
	_, err := n.Create(ctx, api.CreateRequest{Image: "shell"})
	requireCode(t, api.CodeDiskFull, err)
	_, err = b.api().Pause(ctx)
	requireCode(t, api.CodeDiskFull, err)
	resize(4096)
	eventually(t, func(c *assert.CollectT) { assert.Positive(c, vmm.FreeSpace(family)) })
	busy.awaitRunning()
	busy.sh("touch /dev/shm/stop")
	output, exit := busy.finish(writer, "")
	require.Zero(t, exit.ExitCode, output)
	_, err = busy.api().Finish(ctx, api.TerminateRequest{Force: true})
	require.NoError(t, err)
	b.awaitRunning()
	b.commit()

	// Shut the filesystem down, as ext4 does by itself when it cannot write its journal.
	// Without the sync, b might come back in the state that it had when it was paused.
	syscall.Sync()
	const shutdown, withoutFlush = 0x8004587d, 2
	root, err := os.Open(family)
	require.NoError(t, err)
	require.NoError(t, errors.Join(unix.IoctlSetPointerInt(int(root.Fd()), shutdown, withoutFlush), root.Close()))
	_, err = paused.api().Resume(ctx, api.ResumeRequest{})
	require.Contains(t, requireCode(t, api.CodeDiskFull, err).Remediation, "restart the daemon")
	n.restart(syscall.SIGTERM)
	require.ElementsMatch(t, []string{b.ID, paused.ID}, n.ids())
	b.awaitLost()
	b.bootFromDisks()
	require.Equal(t, "second", b.sh("cat file"))
	paused.resume()
	require.Equal(t, "first", paused.sh("cat file"))
	require.Equal(t, map[string]string{"file": "second", "other": "kept"}, n.exported(api.Head, false))
}

func TestWithEncryptionATemplateWithVolumesMovesBetweenNodes(t *testing.T) {
	key := newKeyFile(t, t.TempDir())
	state := emptyHome(t, key)
	if state == "" {
		return
	}
	cluster, address, r := peerFolder(t), freeAddress(t), startRegistry(t)
	plain := newNode(t, "--peer-tls", cluster, "--peer-addr", address)
	n := startNode(t, state, "", func() *exec.Cmd { return bed.Daemon(state, "--enable-encryption", "--kms", key, "--peer-tls", cluster) })

	marker := "marker" + rand.Text()
	log, err := n.buildSpec("app", api.TemplateSpec{
		Image: "shell", Init: []string{"echo " + marker + " | tee /cow/built > /clone/built"},
		Volumes: []api.Volume{{Name: "cow", Size: "16Mi"}, {Name: "clone", Size: "16Mi", ForkPolicy: api.ForkClone}},
	})
	require.NoError(t, err, log)
	n.push("app", api.PeerScheme+address+"/app")
	published := plain.push("app", r.host+"/returned:1")
	require.Equal(t, "returned", n.pull(published.Ref).Template)
	require.NoError(t, n.RemoveTemplate(t.Context(), "app"))

	parent := n.create(api.CreateRequest{Template: "returned"})
	parent.sh("cp /cow/built /clone/written; sync")
	require.Equal(t, strings.Repeat(marker+"\n", 2)+marker, parent.fork(1)[0].sh("cat /cow/built /clone/built /clone/written"))
	syscall.Sync()
	require.NotEmpty(t, plain.filesHolding(marker))
	require.Empty(t, append(n.filesHolding(marker), objectsHolding(t, state.Store(), marker)...))
}

func TestWithEncryptionACacheMountIsShreddedWithItsTemplate(t *testing.T) {
	key := newKeyFile(t, t.TempDir())
	state := emptyHome(t, key)
	if state == "" {
		return
	}
	n, marker := startNode(t, state, "", func() *exec.Cmd { return bed.Daemon(state, "--enable-encryption", "--kms", key) }), "marker"+rand.Text()
	n.buildDockerfile("app", "FROM shell", "RUN --mount=type=cache,target=/c echo "+marker+" > /c/file")
	syscall.Sync()
	require.Empty(t, append(n.filesHolding(marker), objectsHolding(t, state.Store(), marker)...))
	readCache := func() any {
		_, err := n.buildSpec("app", api.TemplateSpec{Dockerfile: "FROM shell\nRUN --mount=type=cache,target=/c cat /c/file || echo empty; false"})
		return requireCode(t, api.CodeBuildFailed, err).Context["output"]
	}
	require.Equal(t, marker, readCache())
	require.NoError(t, n.RemoveTemplate(t.Context(), "app"))
	require.Contains(t, readCache(), "empty")
}
