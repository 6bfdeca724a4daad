package template

import (
	"cmp"
	"context"
	"errors"
	"os"
	"slices"
	"strings"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/network/egress"
	"mitos.run/mitos/internal/storage/filetree"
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
	// org is whose context it copies from.
	org    string
	site   *scope.Scope
	work   string
	writer *store.Writer
	policy egress.Policy

	bases map[*recipe.Base]*base
	// layers holds what the steps have left, by key.
	layers   map[store.ID]layer
	finished map[*recipe.Stage]outcome
	// shape is the template's.
	shape vmm.Shape
	// sources run the stages that steps copy from.
	sources map[*recipe.Stage]*vm.VM
	// context is the files that steps copy, and uploaded their manifest.
	context  *filetree.Tree
	uploaded store.Manifest
	cleanups []func()
}

// Build makes a template. One of the same name stays in service until this one is whole.
func (s *Store) Build(ctx context.Context, org string, request api.TemplateRequest) (api.Template, error) {
	if err := cmp.Or(checkName(request.Name, request.Edition), checkSpec(request.TemplateSpec), s.Host.Offers(request.Isolation)); err != nil {
		return api.Template{}, err
	}
	return s.build(ctx, org, request, api.Resources{})
}

// lockTemplate makes builds and pulls of one name follow each other, so that each finds the work of the last in the cache.
func (s *Store) lockTemplate(ctx context.Context, name string) (unlock func(), _ error) {
	waiting := time.AfterFunc(100*time.Millisecond, func() { progress.Printf(ctx, "Waiting for another build of %s", name) })
	defer waiting.Stop()
	return s.making.Lock(ctx, name)
}

// build takes a snapshot of the size first, whose gaps the template fills.
func (s *Store) build(ctx context.Context, org string, request api.TemplateRequest, first api.Resources) (api.Template, error) {
	unlock, err := s.lockTemplate(ctx, request.Name)
	if err != nil {
		return api.Template{}, err
	}
	defer unlock()
	built, err := s.tryBuild(ctx, org, request, first)
	if errors.Is(err, errCacheDamaged) {
		progress.Printf(ctx, "Starting over: %v", err)
		return s.tryBuild(ctx, org, request, first)
	}
	return built, err
}

func (s *Store) tryBuild(ctx context.Context, org string, request api.TemplateRequest, first api.Resources) (api.Template, error) {
	site, err := s.Scopes.Template(ctx, request.Name)
	if err != nil {
		return api.Template{}, err
	}
	defer site.Release()
	b := &build{
		Store: s, ctx: ctx, org: org, request: request, site: site, writer: s.Chunks.In(site.ID).NewWriter(ctx),
		bases: map[*recipe.Base]*base{}, layers: map[store.ID]layer{}, finished: map[*recipe.Stage]outcome{}, sources: map[*recipe.Stage]*vm.VM{},
	}
	defer b.close()
	if b.policy, err = s.buildPolicy(request.Network); err != nil {
		return api.Template{}, err
	}
	if b.work, err = site.Stage("template-"); err != nil {
		return api.Template{}, err
	}
	t, err := b.make(first)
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

// reach is part of every key whose result the network may have shaped. Orgs share no such result.
func reach(name string, network api.TemplateNetwork) store.ID {
	_, org, _ := strings.Cut(name, api.OrgSeparator)
	return store.SumOf(org, network.BuildAllow)
}

func (b *build) make(first api.Resources) (*template, error) {
	plan, err := recipe.New(b.request.TemplateSpec, b)
	if err != nil {
		return nil, err
	}
	final := plan.Final()
	root := b.bases[final.Base]
	t, err := stage(b.site, b.work, record{
		Name: b.request.Name, Spec: b.request.TemplateSpec, Base: final.Base.Name, ImageID: root.imageID,
		Defaults: Defaults{Config: final.Config, Volumes: final.Volumes}, Launch: final.Launch, StartDir: final.Dir,
		Resources: settle(b.request.Resources, root.resources), Edition: b.request.Edition,
	})
	if t.Spec.BuildArgs = nil; err != nil {
		return nil, err
	}
	old := b.use(named(t.Name))
	if old != nil {
		defer b.release(old)
		t.Salt = old.Salt
	}
	if b.request.NoCache {
		t.Salt = randomSuffix()
	}
	if b.shape, err = t.shape(first); err != nil {
		return nil, err
	}
	// Before the slow part, so that a host that can never boot learns so at once.
	if _, err := kernel.Ensure(b.ctx, b.Home); err != nil {
		return nil, err
	}
	if !strings.HasPrefix(t.Name, defaultPrefix) {
		b.printPlan(plan, t)
	}
	built, err := b.runStages(plan)
	if t.ID = built.result; err != nil {
		return nil, err
	}
	if old != nil && old.site == b.site && b.repeats(t, old) {
		progress.Printf(b.ctx, "Nothing has changed")
		return old, nil
	}
	if err := b.giveDisks(t, built); err != nil {
		return nil, err
	}
	b.shape.Overlays = t.Overlays
	if t.Defaults.Interpreter, err = b.bake(b.ctx, t, b.shape, t.snapshotDir(b.shape)); err != nil {
		return nil, err
	}
	return t, b.publish(t)
}

// repeats reports whether this build would only make the template that is in service again.
func (b *build) repeats(t, old *template) bool {
	same, shape := t.record, b.shape
	same.Overlays, same.Defaults.Interpreter, same.CreatedAt, shape.Overlays = old.Overlays, old.Defaults.Interpreter, old.CreatedAt, old.Overlays
	// Files that no step copies make no difference.
	same.Spec.Context = old.Spec.Context
	old.replacing.RLock()
	defer old.replacing.RUnlock()
	found, err := b.openSnapshot(old, shape)
	return err == nil && found.Guest.Agent == b.Agent.id && store.SumOf(same) == store.SumOf(old.record)
}
