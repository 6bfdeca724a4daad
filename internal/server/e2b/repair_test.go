package e2b

import (
	"fmt"
	"io"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

// operation is a request that takes several steps. Whatever happens, a sandbox that is left running must expire after testTimeout.
type operation struct {
	route, body string
	from        api.Phase
	status      int
}

const testTimeout = time.Hour

var operations = map[string]operation{
	"pause":  {"/pause", `{"memory": false}`, api.PhaseReady, http.StatusNoContent},
	"resume": {"/connect", `{"timeout": 3600}`, api.PhasePaused, http.StatusCreated},
}

// newNode returns a node on which the operation can begin. Its sandbox is to keep its memory at a timeout, but not at this pause.
func (o operation) newNode() *node {
	if o.from == api.PhasePaused {
		return newNode(api.Sandbox{Phase: o.from, Metadata: api.Metadata{noteReboot: yes}})
	}
	return newNode(api.Sandbox{Phase: o.from, ExpiresAt: time.Now().Add(testTimeout)})
}

func requireWhole(t *testing.T, n *node, deadline time.Time) {
	t.Helper()
	synctest.Wait()
	s, err := n.Get(t.Context(), testID)
	require.NoError(t, err)
	require.NotContains(t, s.Metadata, noteDeadline)
	if s.Phase == api.PhasePaused {
		require.Zero(t, s.ExpiresAt, "a paused sandbox is kept")
		require.Equal(t, yes, s.Metadata[noteReboot], "its pause was without memory")
	} else {
		require.WithinDuration(t, deadline, s.ExpiresAt, 0, "a running sandbox keeps its deadline")
		require.NotContains(t, s.Metadata, noteReboot, "its timeout will keep the memory")
	}
}

func TestACrashAtAnyStepKeepsTheTimeout(t *testing.T) {
	recoveries := map[string]func(*testing.T, *node, testServer) (crashed bool){
		"the daemon restarts": func(t *testing.T, n *node, old testServer) bool {
			old.Close()
			time.Sleep(10 * time.Minute)
			crashed := n.restart()
			startServer(t, n)
			return crashed
		},
		"a cluster's node restarts behind the gateway": func(_ *testing.T, n *node, _ testServer) bool {
			time.Sleep(10*time.Minute + time.Second)
			crashed := n.restart()
			time.Sleep(repairInterval)
			return crashed
		},
	}
	for name, o := range operations {
		for how, recovery := range recoveries {
			t.Run(name+", and "+how, func(t *testing.T) {
				for step, crashed := 1, true; crashed; step++ {
					synctest.Test(t, func(t *testing.T) {
						t.Log("crashing at step", step)
						n, deadline := o.newNode(), time.Now().Add(testTimeout)
						web := startServer(t, n)
						synctest.Wait()
						n.crashAfter(step)
						status := web.control(t, o.route, o.body)
						crashed = recovery(t, n, web)
						requireWhole(t, n, deadline)
						if status == o.status || !crashed {
							require.Equal(t, o.status, status)
							require.NotEqual(t, o.from, n.sandbox.Phase, "what was acknowledged holds")
						}
					})
				}
			})
		}
	}
}

func TestARefusedPauseOrResumeChangesNothing(t *testing.T) {
	for name, o := range operations {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				n := o.newNode()
				n.refusal = api.NewError(api.CodeDiskFull, "the host's disk is full", "", "")
				require.Equal(t, http.StatusInsufficientStorage, startServer(t, n).control(t, o.route, o.body))
				requireWhole(t, n, time.Now().Add(testTimeout))
				require.Equal(t, o.from, n.sandbox.Phase)
			})
		})
	}
}

func TestADeadlineThatPassedDuringACrashEndsTheSandbox(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newNode(api.Sandbox{Phase: api.PhaseReady, Metadata: api.Metadata{noteDeadline: fmt.Sprint(time.Now().Add(-time.Hour).Unix())}})
		startServer(t, n)
		requireWhole(t, n, time.Now().Add(time.Second))
	})
}

func TestASandboxWithFullMetadataStillPausesAndResumes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		full := api.Metadata{}
		for i := 0; full.Check() == nil; i++ {
			full[fmt.Sprint("key-", i)] = "value"
		}
		delete(full, "key-0")
		n := newNode(api.Sandbox{Phase: api.PhaseReady, ExpiresAt: time.Now().Add(time.Minute), Metadata: full})
		web := startServer(t, n)
		require.Equal(t, http.StatusNoContent, web.control(t, "/pause", ""))
		require.Equal(t, http.StatusCreated, web.control(t, "/connect", `{"timeout": 3600}`))
		requireWhole(t, n, time.Now().Add(testTimeout))
		require.False(t, n.rebooted)
	})
}

func TestAStalledBodyDoesNotHoldTheSandboxsLock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		web := startServer(t, operations["pause"].newNode())
		stalled, sender := io.Pipe()
		defer sender.Close()
		go web.post(t.Context(), "/sandboxes/"+testID+"/timeout", stalled)
		synctest.Wait()
		assert.Equal(t, http.StatusNoContent, web.control(t, "/pause", ""))
	})
}
