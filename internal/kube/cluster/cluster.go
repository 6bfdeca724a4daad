// Package cluster does on a cluster's nodes what both the reconcilers and the gateway need done.
//
// Objects say what should be, and nodes report what is. On a node, each name has its namespace as its org.
package cluster

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/resourceversion"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/fleet"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/turns"
)

// Cluster is safe for concurrent use. Only the leader has one, so its own locks are enough.
type Cluster struct {
	// Client reads from a cache, but for Secrets. Live never does.
	client.Client
	Live      client.Reader
	Fleet     *fleet.Fleet
	Telemetry *telemetry.Telemetry
	Log       *slog.Logger

	// templates and workspaces have a turn for each qualified name.
	templates, workspaces turns.Turns
	// settled holds the digest that each workspace's copies were left with.
	settled sync.Map
	// moved holds the bytes of each template's latest copy.
	moved  sync.Map
	claims claims
}

// Qualify returns the name that an object has on a node.
func Qualify(key client.ObjectKey) string { return key.Name + api.OrgSeparator + key.Namespace }

// NameOf is Qualify for an object.
func NameOf(object client.Object) string { return Qualify(client.ObjectKeyFromObject(object)) }

// KeyOf undoes Qualify. A name without an org gives no namespace.
func KeyOf(qualified string) client.ObjectKey {
	name, namespace, _ := strings.Cut(qualified, api.OrgSeparator)
	return client.ObjectKey{Namespace: namespace, Name: name}
}

// Meta returns that of a new object.
func Meta(key client.ObjectKey) metav1.ObjectMeta {
	return metav1.ObjectMeta{Namespace: key.Namespace, Name: key.Name}
}

// Allows reports whether a namespace has one of the operator's labels.
func (c *Cluster) Allows(ctx context.Context, namespace, label string) bool {
	var found corev1.Namespace
	return c.Get(ctx, client.ObjectKey{Name: namespace}, &found) == nil && found.Labels[label] == "true"
}

// ActIn returns a context whose calls are made for a namespace, by the same key if they had one.
func (c *Cluster) ActIn(ctx context.Context, namespace string) context.Context {
	caller := service.CallerOf(ctx)
	caller.Org, caller.PublicOnly = namespace, caller.PublicOnly || !c.Allows(ctx, namespace, v1alpha1.LabelPrivateNetwork)
	return service.As(ctx, caller)
}

// asOperator is for calls that move things between nodes, which no org may ask for itself.
func asOperator(ctx context.Context) context.Context { return service.As(ctx, service.Caller{}) }

// AwaitCache returns once the cache has caught up with an object that was just written, so that the next read finds it.
func (c *Cluster) AwaitCache(ctx context.Context, written client.Object) {
	c.await(ctx, written, func(cached client.Object, err error) bool {
		order, _ := resourceversion.CompareResourceVersion(cached.GetResourceVersion(), written.GetResourceVersion())
		return err == nil && order >= 0
	})
}

// AwaitGone is AwaitCache for one that was deleted.
func (c *Cluster) AwaitGone(ctx context.Context, deleted client.Object) {
	c.await(ctx, deleted, func(cached client.Object, err error) bool { return err != nil || cached.GetUID() != deleted.GetUID() })
}

// await gives up after a while, since somebody else may have changed the object again.
func (c *Cluster) await(ctx context.Context, object client.Object, done func(client.Object, error) bool) {
	cached := object.DeepCopyObject().(client.Object)
	for pause := 500 * time.Microsecond; pause < time.Second && ctx.Err() == nil; pause += pause / 2 {
		if done(cached, c.Get(ctx, client.ObjectKeyFromObject(object), cached)) {
			return
		}
		time.Sleep(pause)
	}
}

// Amend lets edit change an object's spec or metadata, and writes what it has changed.
func (c *Cluster) Amend(ctx context.Context, object client.Object, edit func()) error {
	return c.write(ctx, object, edit, func(before client.Object) error {
		return c.Patch(ctx, object, client.MergeFromWithOptions(before, client.MergeFromWithOptimisticLock{}))
	})
}

// Note is Amend for the status.
func (c *Cluster) Note(ctx context.Context, object client.Object, edit func()) error {
	return c.write(ctx, object, edit, func(before client.Object) error {
		// Naming the UID keeps the patch from a later object of the same name.
		before.SetUID("")
		return c.Status().Patch(ctx, object, client.MergeFrom(before))
	})
}

func (c *Cluster) write(ctx context.Context, object client.Object, edit func(), patch func(before client.Object) error) error {
	before := object.DeepCopyObject().(client.Object)
	if edit(); equality.Semantic.DeepEqual(before, object) {
		return nil
	}
	err := patch(before)
	if err == nil && (object.GetDeletionTimestamp() == nil || len(object.GetFinalizers()) > 0) {
		c.AwaitCache(ctx, object)
	}
	return err
}

// Add creates an object, and waits for the cache.
func (c *Cluster) Add(ctx context.Context, object client.Object) error {
	err := c.Create(ctx, object)
	if err == nil {
		c.AwaitCache(ctx, object)
	}
	return err
}

// Remove deletes just this object, and no later one of its name.
func (c *Cluster) Remove(ctx context.Context, object client.Object) error {
	err := c.Delete(ctx, object, client.Preconditions{UID: new(object.GetUID())})
	if apierrors.IsConflict(err) {
		return nil
	}
	return client.IgnoreNotFound(err)
}

// Find reads an object. kind is what users call it, and list the command that lists them.
func (c *Cluster) Find(ctx context.Context, key client.ObjectKey, into client.Object, kind, command string) error {
	err := c.Get(ctx, key, into)
	if apierrors.IsNotFound(err) && api.CheckName(key.Name) == nil && key.Namespace != "" {
		// One that kubectl has just made.
		if err = c.Live.Get(ctx, key, into); err == nil {
			c.AwaitCache(ctx, into)
		}
	}
	if apierrors.IsNotFound(err) {
		return api.NewError(api.CodeNotFound, fmt.Sprintf("no %s %.80q", kind, key.Name), "none of that name exists in the namespace", fmt.Sprintf("List them with `%s`.", command))
	}
	return Explain(err)
}

// Explain puts a refusal by the API server in the terms of our own API.
func Explain(err error) error {
	switch {
	case err == nil || api.AsError(err).Code != api.CodeInternal:
		return err
	case apierrors.IsAlreadyExists(err):
		return api.NewError(api.CodeConflict, "the name is taken", err.Error(), "Choose another name, or remove that one.")
	case apierrors.IsConflict(err):
		return api.NewError(api.CodeConflict, "the request was cut short", err.Error(), "Send it again.")
	case apierrors.IsInvalid(err):
		return api.Invalid("request", err.Error(), "Mend what the cause names.")
	case apierrors.IsNotFound(err):
		return api.NewError(api.CodeNotFound, "the cluster lacks something", err.Error(), "An org needs a namespace of its name.")
	case apierrors.IsForbidden(err):
		return api.NewError(api.CodeForbidden, "the cluster refused", err.Error(), "Ask its operator.")
	}
	return err
}

// Waiting is the error for what cannot be done until something else has been.
func Waiting(what, why string) error {
	return api.NewError(api.CodeConflict, "waiting for "+what, why, "Try again.").With(waitingKey, true)
}

const waitingKey = "waiting"

// IsWaiting tells such an error.
func IsWaiting(err error) bool { return err != nil && api.AsError(err).Context[waitingKey] == true }

// Gather calls every member at once, and returns what those gave that did not fail.
func Gather[T any](members []*fleet.Member, call func(*fleet.Member) (T, error)) (results map[*fleet.Member]T, failure error) {
	var mu sync.Mutex
	var calls sync.WaitGroup
	results = map[*fleet.Member]T{}
	for _, m := range members {
		calls.Go(func() {
			result, err := call(m)
			mu.Lock()
			defer mu.Unlock()
			if err == nil {
				results[m] = result
			} else if failure == nil || api.HasCode(failure, api.CodeNotFound) {
				failure = err
			}
		})
	}
	calls.Wait()
	return results, failure
}
