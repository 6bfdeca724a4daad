package sandbox

import (
	"context"
	"log/slog"
	"os"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/admission"
	"mitos.run/mitos/internal/engine/checkpoint"
	"mitos.run/mitos/internal/engine/lifecycle"
	"mitos.run/mitos/internal/engine/registry"
	"mitos.run/mitos/internal/network/egress"
	"mitos.run/mitos/internal/network/secret"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/vm/scope"
	"mitos.run/mitos/internal/vmm"
)

const (
	day = 24 * time.Hour
	// vmCost is what each VM is committed of the memory budget.
	vmCost = 128 << 20
)

// node is a Service that runs in a world, as one daemon's does.
type node struct {
	*Service
	*world
	ctx       context.Context
	configure func(*Options)
	stop      func()
}

// onNode runs a test with a fake clock, on a new node that keeps no spares unless configure says so. Configure may be nil.
func onNode(t *testing.T, configure func(*Options), test func(t *testing.T, n *node)) {
	synctest.Test(t, func(t *testing.T) {
		n := &node{world: newWorld(t), ctx: t.Context(), configure: configure}
		n.start()
		defer func() { n.stop() }()
		test(t, n)
	})
}

func (n *node) start() { require.NoError(n.t, n.tryStart()) }

func (n *node) tryStart() error {
	t, log := n.t, slog.New(slog.DiscardHandler)
	scopes, err := scope.Open(n.ctx, n.home, nil, log)
	require.NoError(t, err)
	secretKey, err := secret.EnsureKey(n.home.SecretKey())
	require.NoError(t, err)
	checkpoints, err := checkpoint.Open(scopes, secretKey)
	require.NoError(t, err)
	observed, err := telemetry.Open(n.ctx, telemetry.Options{Registry: prometheus.NewRegistry(), Log: log})
	require.NoError(t, err)
	templateDir, err := scopes.Node.Stage("template-")
	require.NoError(t, err)
	empty, err := writeSnapshot(vmm.Place{Dir: templateDir}, "", "")
	require.NoError(t, err)
	options := Options{
		Host: fakeHost{n.world}, Templates: fakeTemplates{n.world, empty}, Workspaces: fakeWorkspaces{n.world}, Records: steppedRecords{world: n.world},
		SecretKey: secretKey, Checkpoints: checkpoints, Scopes: scopes, PoolsDir: n.home.Pools(), Allowlists: Allowlists{Upstream: egress.NewUpstream()},
		Capacity: admission.Capacity{MemoryBudget: 1000 * vmCost, Overcommit: 4}, Retention: Retention{Time: day, Space: 1 << 30},
		CPUs: fakeCPUs, Telemetry: observed, Log: log,
	}
	if n.configure != nil {
		n.configure(&options)
	}
	opened, err := Open(options)
	if err != nil {
		return err
	}
	n.Service, n.stop = opened, sync.OnceFunc(opened.Close)
	synctest.Wait()
	return nil
}

// restart stops the daemon, does something while no daemon runs, and starts another daemon.
func (n *node) restart(meanwhile func()) {
	n.stop()
	meanwhile()
	n.start()
}

// wait lets time pass, and lets all that is then due finish.
func wait(duration time.Duration) {
	time.Sleep(duration)
	synctest.Wait()
}

// createWith creates a sandbox whose memory and disk hold a text, and returns its id.
func (n *node) createWith(text string, request api.CreateRequest) string {
	n.t.Helper()
	created, err := n.Create(n.ctx, request)
	require.NoError(n.t, err)
	require.NoError(n.t, n.write(created.ID, text))
	return created.ID
}

// write is one request to a sandbox's guest.
func (n *node) write(id, text string) error {
	var request api.StreamRequest
	request.Command = text
	return n.run(id, request)
}

func (n *node) run(id string, request api.StreamRequest) error {
	ctx, cancel := context.WithCancel(n.ctx)
	defer cancel()
	guest, err := n.Guest(ctx, id)
	if err == nil {
		_, err = guest.Run(ctx, request, nil)
	}
	return err
}

func (n *node) find(id string) *registry.Sandbox {
	n.t.Helper()
	sb, err := n.registry.Find(id)
	require.NoError(n.t, err)
	return sb
}

// phase returns lifecycle.Ended for a sandbox that is not listed.
func (n *node) phase(id string) lifecycle.Phase {
	if sb, err := n.registry.Find(id); err == nil {
		return sb.Phase
	}
	return lifecycle.Ended
}

func (n *node) machine(id string) *fakeMachine { return n.find(id).Machine.(*fakeMachine) }

func (n *node) disk(id string) string { return readDisk(n.find(id).Dir) }

// loseVM kills a sandbox's VMM.
func (n *node) loseVM(id string) {
	n.kill(n.find(id).Dir)
	synctest.Wait()
}

// requireNoLeaks checks that the ledger, the VMMs and the folders are exactly those that the sandboxes and the spares account for.
func (n *node) requireNoLeaks() {
	n.t.Helper()
	synctest.Wait()
	var running, paused, lost int
	for _, sb := range n.registry.All() {
		switch {
		case sb.Phase.IsPaused():
			paused++
		case sb.Phase == lifecycle.Lost:
			lost++
		default:
			running++
		}
	}
	spares, prestarted := len(n.pools.Spares()), n.Service.vmms.Count()
	require.Equal(n.t, running+spares+prestarted, n.vmmCount(), "VMMs")
	require.Len(n.t, n.entries(n.home.VMs()), running+lost+spares+prestarted, "VMs' folders")
	require.Len(n.t, n.entries(n.home.Paused()), paused, "paused sandboxes' folders")
	require.Len(n.t, n.entries(n.home.Staging()), 1, "only the template is staged")
	require.Len(n.t, n.ledger.Holdings(), running+paused+spares, "holdings")
	require.EqualValues(n.t, (running+spares)*vmCost, n.ledger.Usage().Committed, "committed memory")
}

func (n *node) entries(dir string) []os.DirEntry {
	entries, err := os.ReadDir(dir)
	require.NoError(n.t, err)
	return entries
}

func requireCode(t *testing.T, code api.Code, err error) api.Error {
	t.Helper()
	require.Error(t, err)
	require.Equal(t, code, api.AsError(err).Code, "%v", err)
	return *api.AsError(err)
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var discardMemory = api.ResumeRequest{DiscardMemory: true}
