//go:build soak

package soak

import (
	"context"
	"errors"
	"fmt"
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

	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/test/testbed"
)

// idleTimeout is short, so that a census can wait until the daemon has stopped its spares and prestarted VMMs.
var idleTimeout = scaled(5 * time.Second)

// host runs one daemon after another on the same small disk. Only one goroutine at a time may start or stop the daemon.
type host struct {
	*client.Client
	t       *testing.T
	disk    *testbed.Disk
	daemon  *testbed.Daemon
	metrics string
	// log is the path of the daemons' log. It is outside the small disk, so that it can be written while that disk is full.
	log string
}

func newHost(t *testing.T) *host {
	// This keeps the VMMs of a dead daemon among this process's descendants, where the checks find them.
	require.NoError(t, unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0))
	h := &host{t: t, log: filepath.Join(t.TempDir(), "forkd.log")}
	var err error
	h.disk, err = bed.NewDisk(t.Context(), "3G")
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, errors.Join(bed.RemoveHome(context.Background(), h.home()), h.disk.Close())) })
	h.metrics, err = testbed.FreeAddress()
	require.NoError(t, err)
	require.NoError(t, os.Symlink(h.log, h.home().Log()))
	require.NoError(t, h.start())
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

func (h *host) command() *exec.Cmd {
	cmd := bed.Daemon(h.home(), "--metrics-addr", h.metrics, "--spare-vmms", "2", "--idle-timeout", idleTimeout.String())
	if *daemon != "" {
		cmd.Path, cmd.Env = *daemon, append(cmd.Env, "PATH="+bed.Bin+":"+os.Getenv("PATH"))
	}
	return cmd
}

func (h *host) start() error {
	started, err := testbed.Start(h.command(), h.home())
	if err == nil {
		h.daemon = started
	}
	return err
}

func (h *host) stop(signal syscall.Signal) error {
	h.daemon.Stop(signal)
	if signal == syscall.SIGTERM && h.daemon.ExitCode() != 0 {
		return errors.New("forkd did not stop gracefully")
	}
	return nil
}

// startAndStopWithDescriptors briefly runs a daemon under a hard limit on open files. Such a daemon may fail to start, which is no error.
func (h *host) startAndStopWithDescriptors(limit int) {
	plain := h.command()
	limited := exec.Command("sh", append([]string{"-c", fmt.Sprintf(`ulimit -n %d && exec "$@"`, limit), "sh", plain.Path}, plain.Args[1:]...)...)
	limited.Env = plain.Env
	if started, err := testbed.Start(limited, h.home()); err == nil {
		started.Stop(syscall.SIGTERM)
	}
}

// metric returns the value of one of the daemon's metrics.
func (h *host) metric(name string) (float64, error) {
	series, err := testbed.Scrape(h.metrics)
	value, found := series[name]
	if err == nil && !found {
		err = fmt.Errorf("the daemon has no metric %s", name)
	}
	return value, err
}
