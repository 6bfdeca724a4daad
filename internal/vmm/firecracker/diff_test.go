package firecracker

import (
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/util/unixsock"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/cgroup"
	"mitos.run/mitos/internal/vmm/process"
)

// diffRig is a sleeping process in Firecracker's place, and a mock of Firecracker's API that reports a paused guest.
type diffRig struct {
	t       *testing.T
	dir     string
	process *process.Process
	// handedOut receives the type of each snapshot for which Firecracker would have forgotten its dirty pages.
	handedOut chan string
}

var diffRigRecord = machineRecord{Shape: vmm.Shape{MemoryMiB: 1}, WorkDir: "."}

func newDiffRig(t *testing.T) *diffRig {
	r := &diffRig{t: t, dir: t.TempDir(), handedOut: make(chan string, 10)}
	require.NoError(t, os.Mkdir(filepath.Join(r.dir, outputDir), 0o700))
	require.NoError(t, os.WriteFile(filepath.Join(r.dir, vmm.MemoryFile), make([]byte, 1<<20), 0o600))
	cmd := exec.Command("sleep", "600")
	cmd.Dir, cmd.SysProcAttr = r.dir, &syscall.SysProcAttr{}
	var err error
	r.process, err = process.Start(r.dir, func(func(cgroup.Group) error) error { return nil }, cmd)
	require.NoError(t, err)
	t.Cleanup(r.process.Kill)
	listener, err := unixsock.Listen(filepath.Join(r.dir, apiSocket))
	require.NoError(t, err)
	server := &httptest.Server{Listener: listener, Config: &http.Server{Handler: r}}
	server.Start()
	t.Cleanup(server.Close)
	return r
}

func (r *diffRig) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	var body map[string]string
	_ = json.NewDecoder(request.Body).Decode(&body)
	answer := reply{State: "Paused"}
	if memory := body["mem_file_path"]; memory == noMemoryFile {
		w.WriteHeader(http.StatusBadRequest)
		answer.Fault = memoryNotSaved
	} else if memory != "" {
		assert.NoError(r.t, os.WriteFile(filepath.Join(r.dir, memory), make([]byte, 1<<20), 0o600))
		r.handedOut <- body["snapshot_type"]
	}
	assert.NoError(r.t, json.NewEncoder(w).Encode(answer))
}

// machine returns a machine that remembers nothing, as after a restart of the daemon.
func (r *diffRig) machine() *machine {
	return (&Driver{layered: true}).newMachine(r.process, r.dir, diffRigRecord)
}

func (r *diffRig) capture(pause pauseFunc) error {
	m := r.machine()
	state := vmm.State{Place: vmm.Place{Dir: r.t.TempDir()}, Shape: m.shape}
	return m.withOutput(func(output *os.Root) error { return m.captureByDiff(r.t.Context(), output, pause, &state) })
}

func (r *diffRig) snapshotTypes() (types []string) {
	for len(r.handedOut) > 0 {
		types = append(types, <-r.handedOut)
	}
	return types
}

func justSave(save func() error) error { return save() }

func TestNoDiffIsTakenWhileItsLossCannotBeRecorded(t *testing.T) {
	r := newDiffRig(t)
	mark := filepath.Join(r.dir, lostDiffFile)
	require.NoError(t, os.Symlink("no-such-folder/mark", mark))
	require.Error(t, r.capture(justSave))
	require.NoError(t, r.machine().Settle())
	require.Empty(t, r.snapshotTypes())

	require.NoError(t, os.Remove(mark))
	require.NoError(t, r.capture(justSave))
	require.Equal(t, []string{"Diff"}, r.snapshotTypes())
}

func TestTheSnapshotAfterADroppedDiffIsFull(t *testing.T) {
	r, failure := newDiffRig(t), errors.New("the pause failed")
	failBefore := func(func() error) error { return failure }
	failAfter := func(save func() error) error { return errors.Join(save(), failure) }
	for _, pause := range []pauseFunc{failBefore, failAfter, failBefore} {
		require.ErrorIs(t, r.capture(pause), failure)
	}
	for range 2 {
		require.NoError(t, r.capture(justSave))
	}
	require.Equal(t, []string{"Diff", "Full", "Diff"}, r.snapshotTypes())
}
