package diskstore_test

import (
	"bytes"
	"crypto/rand"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/util/sbin"
	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vmm/diskstore"
	"mitos.run/mitos/test/formats"
	"mitos.run/mitos/test/testbed"
)

const mebibyte = 1 << 20

// host is a small ext4 with a state folder.
type host struct {
	t     *testing.T
	dir   string
	state home.Dir
}

func run(t *testing.T, command ...string) {
	output, err := exec.Command(command[0], command[1:]...).CombinedOutput()
	require.NoError(t, err, "%s", output)
}

func newHost(t *testing.T) *host {
	if err := diskstore.Check(); err != nil {
		testbed.Skip(t, "no disk store can be made: %v", err)
	}
	mkfs, err := sbin.Mkfs()
	require.NoError(t, err)
	h := &host{t: t, dir: t.TempDir()}
	image := filepath.Join(t.TempDir(), "host")
	run(t, mkfs, "-q", "-m0", "-Elazy_journal_init", image, "4G")
	run(t, "mount", "-oloop,noinit_itable", image, h.dir)
	t.Cleanup(func() { require.NoError(t, syscall.Unmount(h.dir, syscall.MNT_DETACH)) })
	h.state = home.Dir(filepath.Join(h.dir, "home"))
	require.NoError(t, h.state.Create())
	return h
}

func (h *host) open() (_ *diskstore.Store, closeStore func()) {
	store, closed := diskstore.New(h.state, slog.Default()), false
	require.NoError(h.t, store.Open(h.t.Context()))
	closeStore = func() {
		if !closed {
			store.Close()
		}
		closed = true
	}
	h.t.Cleanup(closeStore)
	return store, closeStore
}

// disk returns the path of the disk in a checkpoint's folder.
func (h *host) disk(checkpoint string) string {
	dir := filepath.Join(h.state.Checkpoints(), checkpoint)
	require.NoError(h.t, os.MkdirAll(dir, 0o700))
	return filepath.Join(dir, "scratch.1")
}

func (h *host) plainFile(content []byte, size int64) string {
	path := filepath.Join(h.dir, rand.Text())
	require.NoError(h.t, sparse.WriteFile(path, content, size))
	return path
}

// clone adds a disk, and writes content at its start.
func (h *host) clone(store *diskstore.Store, checkpoint, source string, content []byte) string {
	file, err := store.Clone(h.disk(checkpoint), source)
	require.NoError(h.t, err)
	defer file.Close()
	_, err = file.WriteAt(content, 0)
	require.NoError(h.t, err)
	require.NoError(h.t, file.Sync())
	return h.disk(checkpoint)
}

func (h *host) used() int64 {
	all, _ := dirtree.Size(h.state.Disks())
	return all
}

func (h *host) fill() {
	var filesystem syscall.Statfs_t
	require.NoError(h.t, syscall.Statfs(h.dir, &filesystem))
	filler, err := os.Create(filepath.Join(h.dir, "filler"))
	require.NoError(h.t, err)
	defer filler.Close()
	// The call fails at the last blocks, and keeps the blocks that it has allocated.
	require.ErrorIs(h.t, syscall.Fallocate(int(filler.Fd()), 0, 0, int64(filesystem.Bfree+1)*filesystem.Bsize), syscall.ENOSPC)
}

func randomBytes(size int) []byte {
	content := make([]byte, size)
	_, _ = rand.Read(content)
	return content
}

func requireContent(t *testing.T, path string, want []byte) {
	t.Helper()
	got, err := os.ReadFile(path)
	require.NoError(t, err)
	require.True(t, bytes.Equal(want, got), path)
}

func TestClonesShareBlocksAndOutliveEachOther(t *testing.T) {
	h := newHost(t)
	store, _ := h.open()
	content, change := randomBytes(8*mebibyte), randomBytes(mebibyte)
	first := h.clone(store, "first", h.plainFile(content, 0), nil)
	require.EqualValues(t, len(content), store.UniqueBytes(filepath.Dir(first)))
	second := h.clone(store, "second", first, change)
	require.EqualValues(t, len(change), store.UniqueBytes(filepath.Dir(second)))
	requireContent(t, first, content)

	require.NoError(t, os.Link(second, h.disk("third")))
	require.NoError(t, os.Remove(first))
	require.NoError(t, os.Remove(second))
	require.NoError(t, store.Collect())
	requireContent(t, h.disk("third"), append(change, content[len(change):]...))
	require.EqualValues(t, len(content), store.UniqueBytes(filepath.Dir(h.disk("third"))))
}

func TestDisksSurviveARebootAndACopyOfTheFolder(t *testing.T) {
	h := newHost(t)
	store, closeStore := h.open()
	content := randomBytes(mebibyte)
	disk := h.clone(store, "kept", h.plainFile(nil, mebibyte), content)
	closeStore()
	require.NoFileExists(t, store.Dir(), "nothing is mounted, as after a reboot")
	_, err := os.Stat(disk)
	require.ErrorIs(t, err, os.ErrNotExist)

	// This copy has neither the hard links nor the allocated blocks.
	original := h.state
	run(t, "cp", "-R", "--sparse=always", string(original), string(original)+"-copy")
	for _, h.state = range []home.Dir{original, original + "-copy"} {
		store, _ = h.open()
		require.NoError(t, store.Collect())
		require.True(t, store.Holds(h.disk("kept")))
		requireContent(t, h.disk("kept"), content)
		require.GreaterOrEqual(t, h.used(), store.FreeSpace(), "the host has allocated all that the store may write")
	}
}

func TestEachReleasesStoreOpens(t *testing.T) {
	formats.Each(t, func(t *testing.T, release fs.FS) {
		if !strings.Contains(string(formats.Read(t, release, "versions.txt")), "diskstore") {
			return // this release had no disk store
		}
		h := newHost(t)
		formats.Unpack(t, release, "disk-store", string(h.state))
		store, _ := h.open()
		require.NoError(t, store.Collect())
		requireContent(t, h.disk(formats.Name), []byte("a disk"))
	})
}

func TestAStoreThatAKilledDaemonLeftIsTakenOver(t *testing.T) {
	h := newHost(t)
	store, closeStore := h.open()
	disk := h.clone(store, "running", h.plainFile(nil, 4096), nil)
	heldByVMM, err := os.OpenFile(disk, os.O_RDWR, 0)
	require.NoError(t, err)
	defer heldByVMM.Close()
	closeStore()

	h.open()
	content := randomBytes(4096)
	_, err = heldByVMM.WriteAt(content, 0)
	require.NoError(t, err)
	requireContent(t, disk, content)
}

func TestTheStoreGrowsAndGivesSpaceBack(t *testing.T) {
	h := newHost(t)
	store, closeStore := h.open()
	atFirst := h.used()
	disk := h.clone(store, "large", h.plainFile(nil, 2048*mebibyte), nil)
	file, err := os.OpenFile(disk, os.O_RDWR, 0)
	require.NoError(t, err)
	for offset := int64(0); offset < 1024*mebibyte; offset += 128 * mebibyte {
		require.NoError(t, syscall.Fallocate(int(file.Fd()), 0, offset, 128*mebibyte))
		require.NoError(t, store.Collect())
	}
	require.NoError(t, file.Close())
	require.Greater(t, h.used(), int64(1024*mebibyte))

	require.NoError(t, os.Remove(disk))
	require.NoError(t, store.Collect())
	require.LessOrEqual(t, h.used(), atFirst+256*mebibyte)
	closeStore()
	require.False(t, diskstore.Exists(h.state), "a store without disks is removed")
}

func TestAFullHostLosesNoWriteThatTheStoreAccepted(t *testing.T) {
	h := newHost(t)
	store, closeStore := h.open()
	content, empty := randomBytes(16*mebibyte), h.plainFile(nil, 16*mebibyte)
	disk := h.clone(store, "kept", empty, nil)
	tooLarge := h.plainFile(nil, 0)
	run(t, "fallocate", "-l", "1G", tooLarge)
	h.fill()

	file, err := os.OpenFile(disk, os.O_RDWR, 0)
	require.NoError(t, err)
	_, err = file.Write(content)
	require.NoError(t, errors.Join(err, file.Close()))
	_, err = store.Clone(disk+".refused", tooLarge)
	require.True(t, api.HasCode(err, api.CodeDiskFull), "%v", err)
	closeStore()
	h.open()
	requireContent(t, disk, content)
}

func TestASecretDiskLeavesNoBlocksBehind(t *testing.T) {
	h := newHost(t)
	store, _ := h.open()
	secret := bytes.Repeat([]byte("a secret, "), 1000)
	imageHoldsSecret := func() bool {
		images, _ := filepath.Glob(filepath.Join(h.state.Disks(), "mitos-disks-*"))
		image, err := os.Open(images[0])
		require.NoError(t, err)
		defer image.Close()
		extents, err := sparse.Extents(image)
		require.NoError(t, err)
		for _, extent := range extents {
			data := make([]byte, extent.Length)
			_, err := image.ReadAt(data, extent.Offset)
			require.NoError(t, err)
			if bytes.Contains(data, secret[:20]) {
				return true
			}
		}
		return false
	}
	parent := h.clone(store, "parent", h.plainFile(nil, mebibyte), secret)
	require.NoError(t, store.MarkSecret(parent))
	child := h.clone(store, "child", parent, nil)
	require.True(t, imageHoldsSecret())

	require.NoError(t, os.Remove(parent))
	require.NoError(t, store.Collect())
	requireContent(t, child, append(secret, make([]byte, mebibyte-len(secret))...))
	require.NoError(t, os.Remove(child))
	require.NoError(t, store.Collect())
	require.False(t, imageHoldsSecret())
}
