package driver

import (
	"bufio"
	"context"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/util/unixsock"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/jail"
)

// readBack prints the words that mark has written, first from memory and then from the disk.
const readBack = "echo 3 > /proc/sys/vm/drop_caches; cat /dev/shm/mark /mark | xargs"

// mark returns a command that appends a word to a file in memory and to a file on the disk, and syncs.
func mark(word string) string { return "echo " + word + " | tee -a /dev/shm/mark >> /mark; sync" }

func checksums(t *testing.T, s *snapshot.Snapshot) map[string]uint32 {
	sums := map[string]uint32{}
	for _, name := range s.Files() {
		file, err := os.Open(s.Path(name))
		require.NoError(t, err)
		sum := crc32.NewIEEE()
		_, err = io.Copy(sum, io.LimitReader(file, 256<<20))
		require.NoError(t, err)
		file.Close()
		sums[name] = sum.Sum32()
	}
	return sums
}

func TestASnapshotNeverChanges(t *testing.T) {
	r := newRig(t, jail.Policy{})
	parent := r.restore(r.template)
	r.sh(parent, mark("a"))
	first := r.snapshot(parent)
	before := checksums(t, first)

	child := r.restore(first)
	r.sh(parent, mark("b"))
	r.sh(child, mark("c"))
	ofParent, ofChild := r.snapshot(parent), r.snapshot(child)
	require.Equal(t, before, checksums(t, first))
	require.Equal(t, "a b a b", r.sh(r.restore(ofParent), readBack))
	require.Equal(t, "a c a c", r.sh(r.restore(ofChild), readBack))
}

func TestPagesThatWereZeroedStayZero(t *testing.T) {
	r := newRig(t, jail.Policy{})
	parent := r.restore(r.template)
	r.sh(parent, "head -c 1048576 /dev/urandom > /dev/shm/seed; cat $(yes /dev/shm/seed | head -n 20) > /dev/shm/data")
	r.snapshot(parent)
	sum := r.sh(parent, "dd if=/dev/zero of=/dev/shm/data bs=1M count=18 conv=notrunc 2> /dev/null; md5sum /dev/shm/data")
	require.Equal(t, sum, r.sh(r.restore(r.snapshot(parent)), "md5sum /dev/shm/data"))
}

func TestAFailedSnapshotLosesNothing(t *testing.T) {
	r := newRig(t, jail.Policy{})
	parent := r.restore(r.template)
	r.sh(parent, mark("a"))
	_, _, err := parent.Snapshot(t.Context(), vmm.Place{Dir: filepath.Join(r.home.Staging(), "missing")})
	require.ErrorIs(t, err, os.ErrNotExist)
	r.sh(parent, mark("b"))
	require.Equal(t, "a b a b", r.sh(r.restore(r.snapshot(parent)), readBack))
}

// pause stops a machine behind its driver's back, as a daemon that died inside a fork would have left it.
func pause(t *testing.T, dir string) {
	socket, request, done := filepath.Join(dir, "qmp.sock"), `{"execute": "qmp_capabilities"}{"execute": "stop"}`, "STOP"
	if found, _ := filepath.Glob(filepath.Join(dir, "*", "vm", "root", "api.sock")); len(found) > 0 {
		const body = `{"state": "Paused"}`
		socket, request, done = found[0], fmt.Sprintf("PATCH /vm HTTP/1.1\r\nContent-Length: %d\r\n\r\n%s", len(body), body), " 204"
	}
	conn, err := unixsock.Dial(t.Context(), socket)
	require.NoError(t, err)
	defer conn.Close()
	_, err = io.WriteString(conn, request)
	require.NoError(t, err)
	for lines := bufio.NewScanner(conn); !strings.Contains(lines.Text(), done); {
		require.True(t, lines.Scan())
	}
}

func TestAdoptResumesAPausedMachine(t *testing.T) {
	r := newRig(t, jail.Policy{})
	left := r.restore(r.template)
	r.sh(left, mark("a"))
	left.Detach(context.Canceled)
	pause(t, left.Dir)

	adopted, err := r.Adopt(left.Dir, left.Platform, left.Guest)
	require.NoError(t, err)
	r.sh(adopted, mark("b"))
	require.Equal(t, "a b a b", r.sh(r.restore(r.snapshot(adopted)), readBack))
}

func TestAnotherHostsSnapshotIsRefusedBeforeLoad(t *testing.T) {
	r := newRig(t, jail.Policy{})
	for _, change := range []func(*vmm.Platform){
		func(p *vmm.Platform) { p.VMM = "another" },
		func(p *vmm.Platform) { p.Format = "0.1" },
		func(p *vmm.Platform) { p.CPU = "another" },
		func(p *vmm.Platform) { p.HostKernel = "2.6" },
	} {
		foreign := *r.template
		foreign.Dir = "/nothing/is/read"
		change(&foreign.Platform)
		_, err := r.Restore(t.Context(), r.newDir(), &foreign, guest.Identity{})
		require.True(t, api.HasCode(err, api.CodeIncompatibleSnapshot), "%v", err)
	}
}
