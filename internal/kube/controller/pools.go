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
	// fullFor is how long a node that had no room is given no more of a pool's spares.
	fullFor = 15 * time.Second
)

// pools scales each pool, and shares its spares out among nodes, which keep their shares filled by themselves.
type pools struct {
	reconciler
	// memories holds a *poolMemory for each key.
	memories sync.Map
}

// poolMemory is lost with the controller, which then only waits a little longer.
type poolMemory struct {
	surplusSince time.Time
	full         map[string]refusal
}

type refusal struct {
	why error
	at  time.Time
}

func (r *pools) add(m manager.Manager) error {
	return build(m, "pool").For(&v1alpha1.SandboxPool{}, onIntent()).
		Watches(&v1alpha1.SandboxTemplate{}, enqueue(func(t client.Object) []client.ObjectKey {
			return r.every(context.Background(), &v1alpha1.SandboxPoolList{}, client.InNamespace(t.GetNamespace()))
		})).
		WatchesRawSource(r.onFleet(func(ctx context.Context, before, now *fleet.Member) []client.ObjectKey {
			keys := keysOf(differing(before, now, func(m *fleet.Member) map[string]engine.CensusPool { return m.Holds.Pools }))
			if shifted(before, now) {
				keys = append(keys, r.every(ctx, &v1alpha1.SandboxPoolList{})...)
			}
			return keys
		})).Complete(r.informed(r))
}

func (r *pools) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	p := &v1alpha1.SandboxPool{}
	if err := r.Get(ctx, request.NamespacedName, p); apierrors.IsNotFound(err) {
		return reconcile.Result{}, r.drop(ctx, request.NamespacedName)
	} else if err != nil || p.DeletionTimestamp != nil {
		return reconcile.Result{}, err
	}
	known, _ := r.memories.LoadOrStore(request.NamespacedName, &poolMemory{full: map[string]refusal{}})
	memory := known.(*poolMemory)
	_, inUse := r.Count(p)
	desired, cooling := memory.scale(p, inUse)
	failure := r.stock(ctx, p, desired, memory)
	ready, inUse := r.Count(p)
	if failure == nil && ready < desired {
		failure = cluster.Waiting("spares", fmt.Sprintf("%d of %d are ready", ready, desired))
	}
	result, err := r.conclude(ctx, p, &p.Status.Observed, failure, func() {
		p.Status.Ready, p.Status.Desired, p.Status.InUse = int32(ready), int32(desired), int32(inUse)
	})
	if err == nil {
		result.RequeueAfter = cmp.Or(result.RequeueAfter, cooling)
	}
	return result, err
}

func (r *pools) drop(ctx context.Context, key client.ObjectKey) (err error) {
	r.memories.Delete(key)
	for _, m := range r.Fleet.Answering() {
		if _, present := m.Holds.Pools[cluster.Qualify(key)]; present {
			err = errors.Join(err, cluster.IgnoreNotFound(m.RemovePool(ctx, cluster.Qualify(key))))
		}
	}
	return err
}

// scale returns how many spares to keep, and for how much longer that includes a surplus. One that the spec has caused goes at once.
func (m *poolMemory) scale(p *v1alpha1.SandboxPool, inUse int) (desired int, cooling time.Duration) {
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

func (r *pools) stock(ctx context.Context, p *v1alpha1.SandboxPool, desired int, memory *poolMemory) error {
	t, err := r.TemplateOf(ctx, p)
	if err != nil {
		return err
	}
	eligible, failure := r.PoolNodes(p, t)
	if _, holders := r.Holders(t); holders == nil {
		return cmp.Or(failure, cluster.NotBuilt(t))
	}
	shares, short := memory.share(p, eligible, desired)
	failure = cmp.Or(failure, short)
	for _, m := range r.Fleet.Answering() {
		stock, present := m.Holds.Pools[cluster.NameOf(p)]
		if !present && shares[m.Name] == 0 {
			continue
		}
		_, err := r.CopyTemplate(ctx, t, m)
		if err == nil {
			err = r.Stock(ctx, p, m, shares[m.Name])
		}
		if err != nil {
			memory.full[m.Name] = refusal{err, time.Now()}
		} else if stock.Error != nil && stock.Ready < shares[m.Name] {
			err = stock.Error
		}
		failure = cmp.Or(failure, err)
	}
	return failure
}

// share moves as few spares as it can. New ones go evenly to the nodes that have the snapshot, and to others only once those are full.
func (m *poolMemory) share(p *v1alpha1.SandboxPool, members []*fleet.Member, desired int) (shares map[string]int, short error) {
	shares = map[string]int{}
	var open []*fleet.Member
	for _, member := range members {
		stock := member.Holds.Pools[cluster.NameOf(p)]
		if shares[member.Name] = stock.Desired; stock.Ready < stock.Desired && stock.Error != nil && stock.Error.Code == api.CodeNoCapacity {
			shares[member.Name], m.full[member.Name] = stock.Ready, refusal{stock.Error, time.Now()}
		}
		if desired -= shares[member.Name]; time.Since(m.full[member.Name].at) > fullFor {
			open = append(open, member)
		} else {
			short = m.full[member.Name].why
		}
	}
	for ; desired < 0; desired++ {
		shares[slices.MaxFunc(members, func(a, b *fleet.Member) int { return cmp.Compare(shares[a.Name], shares[b.Name]) }).Name]--
	}
	template := cluster.Qualify(cluster.TemplateKey(p))
	rank := func(member *fleet.Member) []int {
		share, room := shares[member.Name], cluster.Room(member)-shares[member.Name]+cluster.Share(member, p)
		return []int{min(room, 1), min(len(member.Holds.Templates[template])+share, 1), -share, room}
	}
	for ; desired > 0 && open != nil; desired-- {
		shares[slices.MaxFunc(open, func(a, b *fleet.Member) int { return slices.Compare(rank(a), rank(b)) }).Name]++
	}
	if desired == 0 {
		short = nil
	}
	return shares, short
}
