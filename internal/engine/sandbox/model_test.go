package sandbox

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/pool"
	"mitos.run/mitos/internal/vmm"
)

var modelSeeds = flag.Int("seeds", 20, "how many seeds TestRandomOperationsAndCrashes tries")

// model says what a node should hold, by the rules in the manual. It shares no code with the Service.
type model struct {
	*node
	sandboxes map[string]*expected
	// order has the ids in the order of their creation, so that a seed picks the same sandboxes in every run.
	order []string
	// mustBeCommitted has the files of every sandbox that has ended with a workspace.
	mustBeCommitted []string
	texts           int
}

// expected is what one sandbox should be.
type expected struct {
	phase api.Phase
	contents
	// checkpoint is what the newest checkpoint holds, or nil.
	checkpoint        *contents
	workspace         string
	expiresAt, lostAt time.Time
	pauseOnExpiry     bool
}

type contents struct{ memory, disk string }

// operation is one request. It must be safe to repeat, as a client does after a crash.
type operation struct {
	name string
	// send makes the request, and returns the sandboxes that the request has made.
	send func() ([]api.Sandbox, error)
	// apply changes the model, once the request has succeeded.
	apply func(made []api.Sandbox)
	// makes is how many sandboxes the request makes. target is the sandbox that it may change or end, with its disk afterwards.
	makes             int
	target, diskAfter string
	ends              bool
}

const modelRetention = 30 * time.Minute

func onModel(t *testing.T, test func(t *testing.T, m *model)) {
	configure := func(o *Options) {
		o.Warmth, o.Retention.Time = pool.Warmth{DefaultSpares: 1, SpareVMMs: 2, IdleTimeout: time.Second}, modelRetention
	}
	onNode(t, configure, func(t *testing.T, n *node) { test(t, &model{node: n, sandboxes: map[string]*expected{}}) })
}

// perform sends an operation, and kills the daemon at one of its steps. A negative step means no crash.
// It reports whether the operation had that many steps.
func (m *model) perform(op operation, crashStep int) (crashed bool) {
	var made []api.Sandbox
	var err error
	afterCrash := m.crashDuring(crashStep, func() {
		made, err = op.send()
		synctest.Wait()
	})
	require.NoError(m.t, err, op.name)
	if afterCrash != nil {
		m.restart(func() { m.world = afterCrash })
		m.requireNothingLost(op)
		if made, err = op.send(); !op.ends || !api.HasCode(err, api.CodeNotFound) {
			require.NoError(m.t, err, "%s, repeated after a crash at step %d", op.name, crashStep)
		}
	}
	require.Len(m.t, made, op.makes, op.name)
	op.apply(made)
	m.requireAgreement(fmt.Sprintf("%s, with a crash at step %d", op.name, crashStep))
	return afterCrash != nil
}

// requireNothingLost checks what a crash has left, before the operation is repeated.
func (m *model) requireNothingLost(op operation) {
	added := 0
	for _, sb := range m.registry.All() {
		if m.sandboxes[sb.ID] == nil {
			added++
		}
	}
	require.Contains(m.t, []int{0, op.makes}, added, "%s makes all of its sandboxes or none", op.name)
	for id, want := range m.sandboxes {
		sb, err := m.registry.Find(id)
		switch {
		case id != op.target:
			m.requireSandbox(id, op.name)
		case err == nil:
			require.Contains(m.t, []string{want.disk, op.diskAfter}, readDisk(sb.Dir), op.name)
			require.True(m.t, sb.Phase.InAPI() != api.PhaseLost || want.phase == api.PhaseLost, "%s loses no VM", op.name)
		default:
			require.True(m.t, op.ends, "%s ends no sandbox", op.name)
		}
	}
	m.requireNoLeaks()
}

func (m *model) requireAgreement(after string) {
	m.requireNoLeaks()
	var listed []string
	for _, sb := range m.registry.All() {
		listed = append(listed, sb.ID)
	}
	require.ElementsMatch(m.t, slices.Collect(maps.Keys(m.sandboxes)), listed, after)
	for id := range m.sandboxes {
		m.requireSandbox(id, after)
	}
	require.Subset(m.t, m.committed(), m.mustBeCommitted, after)
}

func (m *model) requireSandbox(id, after string) {
	want, sb := m.sandboxes[id], m.find(id)
	got := contents{disk: readDisk(sb.Dir)}
	if sb.Phase.HasVM() {
		got.memory = sb.Machine.(*fakeMachine).vmm.memory
	} else if sb.Phase.IsPaused() {
		got.memory = string(must(os.ReadFile(filepath.Join(sb.Dir, vmm.MemoryFile))))
	}
	require.Equal(m.t, want.phase, sb.Describe().Phase, after)
	require.Equal(m.t, want.contents, got, after)
	require.True(m.t, want.expiresAt.Equal(sb.ExpiresAt), after)
}

func (m *model) newText() string {
	m.texts++
	return fmt.Sprint("text ", m.texts)
}

func (m *model) add(made []api.Sandbox, like expected) {
	for _, sb := range made {
		require.Equal(m.t, sb.ID, must(m.Authenticate(m.ctx, sb.Token)).ID)
		m.sandboxes[sb.ID], m.order = new(like), append(m.order, sb.ID)
	}
}

func (m *model) remove(id string) {
	if want := m.sandboxes[id]; want.workspace != "" {
		m.mustBeCommitted = append(m.mustBeCommitted, want.disk)
	}
	delete(m.sandboxes, id)
	m.order = slices.DeleteFunc(m.order, func(other string) bool { return other == id })
}

func (m *model) newest() string { return m.order[len(m.order)-1] }

func (m *model) opCreate(request api.CreateRequest) operation {
	request.IdempotencyKey = m.newText()
	like := expected{phase: api.PhaseReady, workspace: request.Workspace, expiresAt: expiryAfter(request.TTLSeconds), pauseOnExpiry: request.PauseOnExpiry}
	like.disk = m.head(request.Workspace)
	return operation{
		name: "create", makes: 1, apply: func(made []api.Sandbox) { m.add(made, like) },
		send: func() ([]api.Sandbox, error) {
			created, err := m.Create(m.ctx, request)
			return []api.Sandbox{created}, err
		},
	}
}

func (m *model) opFork(id string, children int) operation {
	request, like := api.ForkRequest{Replicas: &children, IdempotencyKey: m.newText()}, *m.sandboxes[id]
	like.phase = api.PhaseReady
	return operation{
		name: "fork", makes: children, apply: func(made []api.Sandbox) { m.add(made, like) },
		send: func() ([]api.Sandbox, error) {
			result, err := m.Fork(m.ctx, id, request)
			return result.Sandboxes, err
		},
	}
}

// opChange is an operation that leaves a sandbox as edit says.
func (m *model) opChange(name, id string, send func() error, edit func(*expected)) operation {
	after := *m.sandboxes[id]
	edit(&after)
	return operation{
		name: name, target: id, diskAfter: after.disk,
		send: func() ([]api.Sandbox, error) { return nil, send() }, apply: func([]api.Sandbox) { *m.sandboxes[id] = after },
	}
}

func errorOf[T any](_ T, err error) error { return err }

func (m *model) opWrite(id string) operation {
	text := m.newText()
	return m.opChange("write", id, func() error { return m.write(id, text) }, func(e *expected) { e.contents = contents{text, text} })
}

func (m *model) opPause(id string) operation {
	return m.opChange("pause", id, func() error { return errorOf(m.Pause(m.ctx, id)) }, func(e *expected) { e.phase = api.PhasePaused })
}

func (m *model) opResume(id string) operation {
	request := api.ResumeRequest{DiscardMemory: m.sandboxes[id].phase == api.PhaseLost}
	return m.opChange("resume", id, func() error { return errorOf(m.Resume(m.ctx, id, request)) }, func(e *expected) { e.phase = api.PhaseReady })
}

func (m *model) opCheckpoint(id string) operation {
	send := func() error { return errorOf(m.Checkpoint(m.ctx, id, api.CheckpointRequest{Ephemeral: true})) }
	return m.opChange("checkpoint", id, send, func(e *expected) { e.checkpoint = new(e.contents) })
}

func (m *model) opRollback(id string) operation {
	send := func() error { return errorOf(m.Rollback(m.ctx, id, api.RollbackRequest{})) }
	return m.opChange("rollback", id, send, func(e *expected) { e.phase, e.contents = api.PhaseReady, *e.checkpoint })
}

func (m *model) opSetTTL(id string, seconds int64) operation {
	return m.opChange("set TTL", id, func() error { return errorOf(m.SetTTL(m.ctx, id, seconds)) }, func(e *expected) { e.expiresAt = expiryAfter(seconds) })
}

func (m *model) opTerminate(id string) operation {
	op := m.opChange("terminate", id, func() error { return errorOf(m.Terminate(m.ctx, id, api.TerminateRequest{})) }, func(*expected) {})
	op.ends, op.apply = true, func([]api.Sandbox) { m.remove(id) }
	return op
}

func (m *model) killVMM(id string) {
	m.loseVM(id)
	m.sandboxes[id].lose()
	m.requireAgreement("a killed VMM")
}

func (m *model) rebootHost() {
	m.restart(m.reboot)
	for _, want := range m.sandboxes {
		if want.phase == api.PhaseReady {
			want.lose()
		}
	}
	m.requireAgreement("a reboot")
}

func (e *expected) lose() { e.phase, e.memory, e.lostAt = api.PhaseLost, "", time.Now() }

func (m *model) passTime(duration time.Duration) {
	wait(duration)
	for id, want := range m.sandboxes {
		expired := !want.expiresAt.IsZero() && !want.expiresAt.After(time.Now())
		switch {
		case expired && !want.pauseOnExpiry, want.phase == api.PhaseLost && time.Since(want.lostAt) >= modelRetention:
			m.remove(id)
		case expired && want.phase == api.PhaseLost:
			want.expiresAt = time.Time{}
		case expired:
			want.phase, want.expiresAt = api.PhasePaused, time.Time{}
		}
	}
	m.requireAgreement("time has passed")
}

// randomStep performs one random operation or fault. One operation in three is cut short by a crash.
func (m *model) randomStep(random *rand.Rand) {
	ttl := func() int64 { return int64(random.IntN(4)) * 1200 }
	crashStep := -1
	if random.IntN(3) == 0 {
		crashStep = random.IntN(12)
	}
	if len(m.order) == 0 || len(m.order) < 6 && random.IntN(6) == 0 {
		request := api.CreateRequest{TTLSeconds: ttl(), PauseOnExpiry: random.IntN(2) == 0, Workspace: []string{"", "a", "b"}[random.IntN(3)]}
		m.perform(m.opCreate(request), crashStep)
		return
	}
	id := m.order[random.IntN(len(m.order))]
	want := m.sandboxes[id]
	runs, isLost := want.phase == api.PhaseReady, want.phase == api.PhaseLost
	switch choice := random.IntN(14); {
	case choice <= 2 && runs:
		m.perform(m.opWrite(id), crashStep)
	case choice == 3 && !isLost && len(m.order) < 6:
		m.perform(m.opFork(id, 1+random.IntN(3)), crashStep+random.IntN(2)*max(crashStep, 0))
	case choice == 4 && !isLost:
		m.perform(m.opPause(id), crashStep)
	case choice == 5 && !isLost:
		m.perform(m.opCheckpoint(id), crashStep)
	case choice == 6 && want.checkpoint != nil:
		m.perform(m.opRollback(id), crashStep)
	case choice == 7:
		m.perform(m.opSetTTL(id, ttl()), crashStep)
	case choice == 8:
		m.perform(m.opTerminate(id), crashStep)
	case choice == 9 && runs:
		m.killVMM(id)
	case choice == 10 && random.IntN(3) == 0:
		m.rebootHost()
	case choice == 11 || choice == 12:
		m.passTime(time.Duration(1+random.IntN(20)) * time.Minute)
	default:
		m.perform(m.opResume(id), crashStep)
	}
}

func TestRandomOperationsAndCrashes(t *testing.T) {
	for seed := range uint64(*modelSeeds) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			onModel(t, func(t *testing.T, m *model) {
				random := rand.New(rand.NewPCG(seed, seed))
				for range 100 {
					m.randomStep(random)
				}
				for len(m.order) > 0 {
					m.perform(m.opTerminate(m.newest()), -1)
				}
				require.Empty(t, m.entries(m.home.Checkpoints()), "ephemeral checkpoints end with their sandboxes")
			})
		})
	}
}
