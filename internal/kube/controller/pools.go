package controller

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/engine"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/kube/fleet"
)

const (
	defaultCooldown = 30 * time.Second
	// fullFor is how long a node that had no room is skipped when a pool's spares are assigned.
	fullFor = 15 * time.Second
)

// pools reconciles SandboxPools. It scales each pool and divides its spares among nodes. Each node refills its own share.
type pools struct {
	reconciler
	// states maps each pool's key to a *poolState.
	states sync.Map
}

// poolState holds a pool's timers. They are lost when the controller restarts, which only makes it wait a little longer.
type poolState struct {
	// surplusSince is when the pool began to have more spares than its autoscaler wants.
	surplusSince time.Time
	// full holds the latest refusal of each node, by name.
	full map[string]refusal
}

type refusal struct {
	why error
	at  time.Time
}

func (r *pools) add(m manager.Manager) error {
	return build(m, "pool").For(&v1alpha1.SandboxPool{}, onSpecChange()).
		Watches(&v1alpha1.SandboxTemplate{}, enqueue(func(t client.Object) []client.ObjectKey {
			return r.every(context.Background(), &v1alpha1.SandboxPoolList{}, client.InNamespace(t.GetNamespace()))
		})).
		WatchesRawSource(r.onFleet(func(ctx context.Context, before, now *fleet.Member) []client.ObjectKey {
			keys := keysOf(changedKeys(before, now, func(m *fleet.Member) map[string]engine.CensusPool { return m.Report.Pools }))
			if eligibilityChanged(before, now) {
				keys = append(keys, r.every(ctx, &v1alpha1.SandboxPoolList{})...)
			}
			return keys
		})).Complete(r.afterNodesReport(r))
}

func (r *pools) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	p := &v1alpha1.SandboxPool{}
	if err := r.Get(ctx, request.NamespacedName, p); apierrors.IsNotFound(err) {
		return reconcile.Result{}, r.drop(ctx, request.NamespacedName)
	} else if err != nil || p.DeletionTimestamp != nil {
		return reconcile.Result{}, err
	}
	known, _ := r.states.LoadOrStore(request.NamespacedName, &poolState{full: map[string]refusal{}})
	state := known.(*poolState)
	_, inUse := r.Count(p)
	desired, cooling := state.scale(p, inUse)
	failure := r.distribute(ctx, p, desired, state)
	ready, inUse := r.Count(p)
	if failure == nil && ready < desired {
		failure = cluster.Waiting("spares", fmt.Sprintf("%d of %d are ready", ready, desired))
	}
	result, err := r.reportResult(ctx, p, &p.Status.Observed, failure, func() {
		p.Status.Ready, p.Status.Desired, p.Status.InUse = int32(ready), int32(desired), int32(inUse)
	})
	if err == nil {
		result.RequeueAfter = cmp.Or(result.RequeueAfter, cooling)
	}
	return result, err
}

func (r *pools) drop(ctx context.Context, key client.ObjectKey) (err error) {
	r.states.Delete(key)
	for _, m := range r.Fleet.Answering() {
		if _, present := m.Report.Pools[cluster.Qualify(key)]; present {
			err = errors.Join(err, cluster.IgnoreNotFound(m.RemovePool(ctx, cluster.Qualify(key))))
		}
	}
	return err
}

// scale returns how many spares to keep. While a surplus is kept for the cooldown, it also returns the time that remains.
// A surplus that comes from a change to the spec is dropped at once.
func (m *poolState) scale(p *v1alpha1.SandboxPool, inUse int) (desired int, cooling time.Duration) {
	target, kept := cluster.Target(p, inUse), int(p.Status.Desired)
	if p.Spec.Autoscale == nil || target >= kept || len(p.Status.Conditions) == 0 || p.Status.Conditions[0].ObservedGeneration != p.Generation {
		m.surplusSince = time.Time{}
		return target, 0
	}
	if m.surplusSince.IsZero() {
		m.surplusSince = time.Now()
	}
	cooldown := defaultCooldown
	if p.Spec.Autoscale.Cooldown != nil {
		cooldown = p.Spec.Autoscale.Cooldown.Duration
	}
	if cooling = cooldown - time.Since(m.surplusSince); cooling > 0 {
		return kept, cooling
	}
	m.surplusSince = time.Time{}
	return target, 0
}

// distribute tells each node how many of a pool's spares to keep, and copies the template to it if needed.
func (r *pools) distribute(ctx context.Context, p *v1alpha1.SandboxPool, desired int, state *poolState) error {
	t, err := r.TemplateOf(ctx, p)
	if err != nil {
		return err
	}
	eligible, failure := r.PoolNodes(p, t)
	if _, holders := r.Holders(t); holders == nil {
		return cmp.Or(failure, cluster.NotBuilt(t))
	}
	shares, short := state.share(p, eligible, desired)
	failure = cmp.Or(failure, short)
	for _, m := range r.Fleet.Answering() {
		held, present := m.Report.Pools[cluster.NameOf(p)]
		if !present && shares[m.Name] == 0 {
			continue
		}
		_, err := r.CopyTemplate(ctx, t, m)
		if err == nil {
			err = r.SetShare(ctx, p, m, shares[m.Name])
		}
		if err != nil {
			state.full[m.Name] = refusal{err, time.Now()}
		} else if held.Error != nil && held.Ready < shares[m.Name] {
			err = held.Error
		}
		failure = cmp.Or(failure, err)
	}
	return failure
}

// share divides the desired spares among members, changing the current shares as little as it can. New spares go evenly to the
// nodes that have the snapshot, and to other nodes only once those are full. If some spares fit nowhere, short says why.
func (m *poolState) share(p *v1alpha1.SandboxPool, members []*fleet.Member, desired int) (shares map[string]int, short error) {
	shares = map[string]int{}
	var open []*fleet.Member
	for _, member := range members {
		held := member.Report.Pools[cluster.NameOf(p)]
		shares[member.Name] = held.Desired
		if held.Ready < held.Desired && held.Error != nil && held.Error.Code == api.CodeNoCapacity {
			shares[member.Name], m.full[member.Name] = held.Ready, refusal{held.Error, time.Now()}
		}
		desired -= shares[member.Name]
		if time.Since(m.full[member.Name].at) > fullFor {
			open = append(open, member)
		} else {
			short = m.full[member.Name].why
		}
	}
	for ; desired < 0; desired++ {
		shares[slices.MaxFunc(members, func(a, b *fleet.Member) int { return cmp.Compare(shares[a.Name], shares[b.Name]) }).Name]--
	}
	template := cluster.Qualify(cluster.TemplateKey(p))
	// Prefer a node with room, then a node with the snapshot, then the smallest share, then the most room.
	rank := func(member *fleet.Member) []int {
		share, room := shares[member.Name], cluster.Room(member)-shares[member.Name]+cluster.Share(member, p)
		return []int{min(room, 1), min(len(member.Report.Templates[template])+share, 1), -share, room}
	}
	for ; desired > 0 && open != nil; desired-- {
		shares[slices.MaxFunc(open, func(a, b *fleet.Member) int { return slices.Compare(rank(a), rank(b)) }).Name]++
	}
	if desired == 0 {
		short = nil
	}
	return shares, short
}
