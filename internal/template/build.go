package template

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/network/egress"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/template/kernel"
	"mitos.run/mitos/internal/template/recipe"
	"mitos.run/mitos/internal/vm"
	"mitos.run/mitos/internal/vm/scope"
	"mitos.run/mitos/internal/vmm"
)

// build is the state of one build. Only one goroutine uses it.
type build struct {
	*Store
	ctx     context.Context
	request api.TemplateRequest
	// org is the organisation whose uploaded build context the steps copy from.
	org    string
	scope  *scope.Scope
	work   string
	writer *store.Writer
	policy egress.Policy

	bases map[*recipe.Base]*base
	// layers holds the result of each step that has run or was found in the cache, by the step's key.
	layers   map[store.ID]layer
	finished map[*recipe.Stage]stageState
	// shape is the VM size of the template's first snapshot.
	shape vmm.Shape
	// sources holds a running VM for each stage that a COPY --from reads.
	sources map[*recipe.Stage]*vm.VM
	// uploads holds the build contexts that have been loaded, by digest.
	uploads map[string]upload
	// hostname is the host name of the steps' VMs, if the request chose one.
	hostname string
	sshKeys  map[string]*sshKeys
	// savedCaches holds the key of each cache mount that this build has saved.
	savedCaches map[store.ID]bool
	cleanups    []func()
}

// Build builds a template. An existing template of the same name stays in service until the build has succeeded.
func (s *Store) Build(ctx context.Context, org string, request api.TemplateRequest) (api.Template, error) {
	if err := cmp.Or(checkName(request.Name, request.Edition), checkSpec(request.TemplateSpec), checkSecrets(request), s.Host.Offers(request.Isolation)); err != nil {
		return api.Template{}, err
	}
	secrets := newRedactor(request.Secrets)
	built, err := s.build(secrets.redactProgress(ctx), org, request, api.Resources{})
	return built, secrets.redactError(err)
}

// lockTemplate serialises builds and pulls of one name, so that each finds the previous one's work in the cache.
func (s *Store) lockTemplate(ctx context.Context, name string) (unlock func(), _ error) {
	waiting := time.AfterFunc(100*time.Millisecond, func() { progress.Printf(ctx, "Waiting for another build of %s", name) })
	defer waiting.Stop()
	return s.workLocks.Lock(ctx, name)
}

// build builds a template, and starts over once if the build cache turns out to be damaged.
// firstSize is the size of the first snapshot. The template's default size supplies whatever firstSize leaves out.
func (s *Store) build(ctx context.Context, org string, request api.TemplateRequest, firstSize api.Resources) (api.Template, error) {
	unlock, err := s.lockTemplate(ctx, request.Name)
	if err != nil {
		return api.Template{}, err
	}
	defer unlock()
	built, err := s.tryBuild(ctx, org, request, firstSize)
	if errors.Is(err, errCacheDamaged) {
		progress.Printf(ctx, "Starting over: %v", err)
		return s.tryBuild(ctx, org, request, firstSize)
	}
	return built, err
}

func (s *Store) tryBuild(ctx context.Context, org string, request api.TemplateRequest, firstSize api.Resources) (api.Template, error) {
	scope, err := s.Scopes.Template(ctx, request.Name)
	if err != nil {
		return api.Template{}, err
	}
	defer scope.Release()
	b := &build{
		Store: s, ctx: ctx, org: org, request: request, scope: scope, writer: s.Chunks.In(scope.ID).NewWriter(ctx),
		bases: map[*recipe.Base]*base{}, layers: map[store.ID]layer{}, finished: map[*recipe.Stage]stageState{}, sources: map[*recipe.Stage]*vm.VM{},
		uploads: map[string]upload{}, savedCaches: map[store.ID]bool{},
	}
	defer b.close()
	if b.policy, err = s.buildPolicy(request.Network); err != nil {
		return api.Template{}, err
	}
	if b.sshKeys, err = parseSSHKeys(request.SSHKeys); err != nil {
		return api.Template{}, err
	}
	if b.work, err = scope.Stage("template-"); err != nil {
		return api.Template{}, err
	}
	t, err := b.makeTemplate(firstSize)
	if err != nil {
		return api.Template{}, err
	}
	return t.describe(), nil
}

func (b *build) close() {
	for _, cleanup := range slices.Backward(b.cleanups) {
		cleanup()
	}
	b.writer.Close()
	os.RemoveAll(b.work)
}

func (s *Store) buildPolicy(network api.TemplateNetwork) (egress.Policy, error) {
	if network.BuildAllow == nil {
		network.BuildAllow = []string{egress.Anything}
	}
	rules, err := s.Host.Presets.Parse(network.BuildAllow)
	return append(egress.Policy{rules}, s.BuildCeiling...), err
}

// networkKey is part of the cache key of every result that may depend on the network.
// It includes the org, so that orgs never share such a result.
func networkKey(name string, network api.TemplateNetwork) store.ID {
	_, org, _ := strings.Cut(name, api.OrgSeparator)
	return store.SumOf(org, network.BuildAllow)
}

func (b *build) makeTemplate(firstSize api.Resources) (*template, error) {
	plan, err := recipe.New(b.request.TemplateSpec, b)
	if err != nil {
		return nil, err
	}
	final := plan.Final()
	b.hostname = plan.Hostname
	maps.Copy(final.Labels, b.request.Labels)
	root := b.bases[final.Base]
	t, err := stageTemplate(b.scope, b.work, record{
		Name: b.request.Name, Spec: b.request.TemplateSpec, Base: final.Base.Name, ImageID: root.imageID,
		Defaults: Defaults{Config: final.Config, Volumes: final.Volumes, Docker: root.docker}, Launch: final.Launch, StartDir: final.Dir,
		Resources: withDefaults(b.request.Resources, root.resources), BuildID: b.request.Edition,
	})
	if err != nil {
		return nil, err
	}
	if t.startStep() != nil {
		t.Defaults.StopSignal = final.StopSignal
	}
	t.Spec.BuildArgs = nil // they may hold secrets, so they are not stored
	t.setStack(root)
	old := b.use(named(t.Name))
	if old != nil {
		defer b.release(old)
		t.Salt = old.Salt
	}
	if b.request.NoCache {
		t.Salt = randomSuffix()
	}
	if b.shape, err = t.shape(firstSize); err != nil {
		return nil, err
	}
	// Get the kernel before the slow steps, so that a host that cannot boot a guest fails at once.
	if _, err := kernel.Ensure(b.ctx, b.Home); err != nil {
		return nil, err
	}
	if !strings.HasPrefix(t.Name, defaultPrefix) {
		b.printPlan(plan, t)
	}
	built, err := b.runStages(plan)
	if err != nil {
		return nil, err
	}
	if built, err = b.addStackImages(t, built); err != nil {
		return nil, err
	}
	t.ID = built.result
	if old != nil && old.scope == b.scope && b.isUnchanged(t, old) {
		progress.Printf(b.ctx, "Nothing has changed")
		return old, nil
	}
	if err := b.linkDisks(t, built); err != nil {
		return nil, err
	}
	b.shape.Overlays = t.Overlays
	if t.Defaults.Interpreter, err = b.bake(b.ctx, t, b.shape, t.snapshotDir(b.shape)); err != nil {
		return nil, err
	}
	return t, b.publish(t)
}

// isUnchanged reports whether finishing the build of t would only reproduce old, the template that is in service.
func (b *build) isUnchanged(t, old *template) bool {
	same, shape := t.record, b.shape
	// Only a finished build has these fields. They are copied, so that the comparison ignores them.
	same.Overlays, shape.Overlays = old.Overlays, old.Overlays
	same.Defaults.Interpreter, same.CreatedAt = old.Defaults.Interpreter, old.CreatedAt
	// The ID already covers the files that steps copy, so other changes to the build context do not matter.
	same.Spec.Context, same.Spec.NamedContexts, same.Spec.WholeContext = old.Spec.Context, old.Spec.NamedContexts, old.Spec.WholeContext
	old.replacing.RLock()
	defer old.replacing.RUnlock()
	found, err := b.openSnapshot(old, shape)
	return err == nil && found.Guest.Agent == b.Agent.id && store.SumOf(same) == store.SumOf(old.record)
}
