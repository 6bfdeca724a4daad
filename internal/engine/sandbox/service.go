// Package sandbox carries out the operations on a node's sandboxes: create, fork, pause, resume, checkpoint, commit and terminate.
//
// It coordinates parts that each own their state. The registry lists the sandboxes, the ledger admits them, the pools supply spares,
// and each sandbox's timers say when it expires. VMs, templates and workspaces are reached through interfaces.
package sandbox

import (
	"context"
	"io"
	"log/slog"
	"sync"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/admission"
	"mitos.run/mitos/internal/engine/checkpoint"
	"mitos.run/mitos/internal/engine/machine"
	"mitos.run/mitos/internal/engine/pool"
	"mitos.run/mitos/internal/engine/registry"
	"mitos.run/mitos/internal/network/secret"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/util/inuse"
	"mitos.run/mitos/internal/util/keylock"
	"mitos.run/mitos/internal/util/tasks"
	"mitos.run/mitos/internal/vm/scope"
	"mitos.run/mitos/internal/workspace"
)

// Workspaces is the part of workspace.Store that sandboxes use. Its methods are described there.
type Workspaces interface {
	Head(name string) (revision string, paired workspace.Snapshot, _ error)
	ReadOutputs(given []api.Output, by workspace.Pusher) (workspace.Outputs, error)
	Export(ctx context.Context, name, revision string, archive io.Writer) error

	AddPending(draft workspace.Draft)
	RemovePending(draftID string)
	Commit(ctx context.Context, draft workspace.Draft) (api.Commit, error)
	Push(ctx context.Context, name, revision, sandbox string, target *workspace.Target) (api.GitPush, error)

	Has(name, revision string) bool
	UsesCheckpoint(checkpoint string) bool
}

// Options configures a Service.
type Options struct {
	Host        machine.Host
	Templates   machine.Templates
	Workspaces  Workspaces
	Records     registry.RecordStore
	Checkpoints *checkpoint.Store
	Scopes      *scope.Set
	// PoolsDir holds the pools' definitions.
	PoolsDir string
	// SecretKey encrypts stored secrets, and the snapshots that hold any.
	SecretKey  *secret.Key
	Allowlists Allowlists

	Capacity  admission.Capacity
	Warmth    pool.Warmth
	Retention Retention
	// CPUs is how many VMs the host can usefully start at once.
	CPUs int

	Telemetry *telemetry.Telemetry
	Log       *slog.Logger
}

// Service is safe for concurrent use.
type Service struct {
	options Options
	log     *slog.Logger
	metrics metrics
	tasks   *tasks.Group

	registry *registry.Registry
	ledger   *admission.Ledger
	restorer *machine.Restorer
	traffic  *pool.Traffic
	pools    *pool.Set
	vmms     *pool.VMMs

	// workspacesInUse has the workspaces that a sandbox is about to be bound to.
	workspacesInUse inuse.Set
	// arrivals has a lock for each checkpoint that is being copied from another node.
	arrivals keylock.Locks
	// endReasons maps the id of each sandbox that was ended recently to the reason.
	endReasons sync.Map
	unreadable unreadableFolders
	// lossSignal wakes the goroutine that bounds the space of lost sandboxes.
	lossSignal chan struct{}
}

var _ interface {
	service.Sandboxes
	service.Guests
	service.Checkpoints
} = (*Service)(nil)

// Open takes over the sandboxes that an earlier daemon left, and begins to fill the pools.
func Open(options Options) (*Service, error) {
	s := &Service{
		options: options, log: options.Log, metrics: newMetrics(options.Telemetry), tasks: tasks.NewGroup(),
		ledger: admission.NewLedger(options.Capacity), traffic: &pool.Traffic{}, lossSignal: make(chan struct{}, 1),
		// Refills can take a slot for each CPU, so one more slot is always left for a caller.
		restorer: machine.NewRestorer(options.Host, options.CPUs+1, options.Log),
	}
	s.registry = registry.New(options.Records, s.observe, options.Log)
	var err error
	s.pools, err = pool.Open(pool.Options{
		Warmth: options.Warmth, Dir: options.PoolsDir, Parallel: options.CPUs, Templates: options.Templates,
		Restorer: s.restorer, Ledger: s.ledger, Traffic: s.traffic, Telemetry: options.Telemetry, Log: options.Log,
	})
	if err != nil {
		return nil, err
	}
	s.vmms = pool.StartVMMs(options.Warmth, options.Host, s.traffic, options.Log)
	if err := s.recover(); err != nil {
		s.Close()
		return nil, err
	}
	s.pools.Start()
	s.exposeGauges()
	return s, nil
}

// Close destroys the spares and the prestarted VMMs. It leaves every sandbox running for the next daemon.
func (s *Service) Close() {
	s.tasks.Stop()
	s.pools.Close()
	s.vmms.Close()
	for _, sb := range s.registry.Close() {
		if sb.Phase.HasVM() {
			sb.Machine.Detach(context.Canceled)
		}
	}
}

// Pools returns the pools that supply this service's spares.
func (s *Service) Pools() *pool.Set { return s.pools }

// Get implements service.Sandboxes.
func (s *Service) Get(_ context.Context, id string) (api.Sandbox, error) {
	return described(s.registry.Find(id))
}

// List implements service.Sandboxes.
func (s *Service) List(context.Context) ([]api.Sandbox, error) {
	list := []api.Sandbox{}
	for _, sb := range s.registry.All() {
		list = append(list, sb.Describe())
	}
	return list, nil
}

// Authenticate implements service.Guests.
func (s *Service) Authenticate(_ context.Context, token string) (api.Sandbox, error) {
	return described(s.registry.FindByToken(token))
}

// operate runs an operation that returns the sandbox as it leaves it, and describes that sandbox.
func (s *Service) operate(ctx context.Context, id string, operation func(*registry.Sandbox) (*registry.Sandbox, error)) (api.Sandbox, error) {
	var after *registry.Sandbox
	err := s.registry.Operate(ctx, id, func(before *registry.Sandbox) (err error) {
		after, err = operation(before)
		return err
	})
	return described(after, err)
}

func described(sb *registry.Sandbox, err error) (api.Sandbox, error) {
	if err != nil {
		return api.Sandbox{}, err
	}
	return sb.Describe(), nil
}
