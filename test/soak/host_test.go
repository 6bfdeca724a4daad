//go:build soak

package soak

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/test/testbed"
)

// idleTimeout ends what is kept warm soon after its last use, so that a census can wait for that.
const idleTimeout = 5 * time.Second

// host is one daemon after another, on a disk of their own. Only one goroutine at a time may restart it.
type host struct {
	*client.Client
	t       *testing.T
	disk    *testbed.Disk
	daemon  *testbed.Daemon
	metrics string
	// log is on another disk.
	log string
}

func newHost(t *testing.T) *host {
	// So VMMs whose daemon has died stay among this process's descendants, where a census finds them.
	require.NoError(t, unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0))
	h := &host{t: t, log: filepath.Join(t.TempDir(), "forkd.log")}
	var err error
	h.disk, err = bed.NewDisk(t.Context(), "3G")
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, errors.Join(bed.RemoveHome(context.Background(), h.home()), h.disk.Close())) })
	h.metrics, err = testbed.FreeAddress()
	require.NoError(t, errors.Join(err, os.Symlink(h.log, h.home().Log()), h.start()))
	t.Cleanup(func() {
		assert.NoError(t, h.stop(syscall.SIGTERM))
		log := h.daemon.Log()
		if _, report, found := strings.Cut(log, "DATA RACE"); found {
			t.Errorf("DATA RACE%.8000s", report)
		} else if _, report, found := strings.Cut(log, "panic"); found {
			t.Errorf("panic%.8000s", report)
		} else if t.Failed() {
			t.Log(log[max(0, len(log)-20_000):])
		}
	})
	h.Client, err = client.New(t.Context(), client.Options{URL: h.daemon.URL})
	require.NoError(t, err)
	return h
}

func (h *host) home() home.Dir { return h.disk.Home }

func (h *host) start() error {
	cmd := bed.Daemon(h.home(), "--metrics-addr", h.metrics, "--spare-vmms", "2", "--idle-timeout", idleTimeout.String())
	if *daemon != "" {
		cmd.Path, cmd.Env = *daemon, append(cmd.Env, "PATH="+bed.Bin+":"+os.Getenv("PATH"))
	}
	started, err := testbed.Start(cmd, h.home())
	if err == nil {
		h.daemon = started
	}
	return err
}

func (h *host) stop(signal syscall.Signal) error {
	if h.daemon.Stop(signal); signal == syscall.SIGTERM && h.daemon.ExitCode() != 0 {
		return errors.New("forkd did not stop gracefully")
	}
	return nil
}

func (h *host) restart(signal syscall.Signal) error { return errors.Join(h.stop(signal), h.start()) }
