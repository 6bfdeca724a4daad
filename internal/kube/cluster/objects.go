package cluster

import (
	"context"
	"fmt"
	"time"

	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/util/resourceversion"
	"k8s.io/client-go/util/retry"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api"
)

// Find reads an object. Its not_found error calls the object a kind, such as "pool", and suggests command for listing them.
func (c *Cluster) Find(ctx context.Context, key client.ObjectKey, into client.Object, kind, command string) error {
	err := c.Get(ctx, key, into)
	if apierrors.IsNotFound(err) && api.CheckName(key.Name) == nil && key.Namespace != "" {
		// The cache may not yet have an object that kubectl has just created.
		if err = c.Live.Get(ctx, key, into); err == nil {
			c.AwaitCache(ctx, into)
		}
	}
	if apierrors.IsNotFound(err) {
		return api.NewError(api.CodeNotFound, fmt.Sprintf("no %s %.80q", kind, key.Name), "the namespace has no "+kind+" of that name",
			fmt.Sprintf("List them with `%s`.", command))
	}
	return Explain(err)
}

// Add creates an object, and waits until the cache has it.
func (c *Cluster) Add(ctx context.Context, object client.Object) error {
	err := c.Create(ctx, object)
	if err == nil {
		c.AwaitCache(ctx, object)
	}
	return err
}

// Remove deletes an object by its UID, so that a later object of the same name is left alone. A missing object is no error.
func (c *Cluster) Remove(ctx context.Context, object client.Object) error {
	err := c.Delete(ctx, object, client.Preconditions{UID: new(object.GetUID())})
	if apierrors.IsConflict(err) {
		return nil
	}
	return client.IgnoreNotFound(err)
}

// PatchSpec calls edit to change an object's spec or metadata, and patches the object if anything changed.
func (c *Cluster) PatchSpec(ctx context.Context, object client.Object, edit func()) error {
	return c.write(ctx, object, edit, func(before client.Object) error {
		return c.Patch(ctx, object, client.MergeFromWithOptions(before, client.MergeFromWithOptimisticLock{}))
	})
}

// PatchLatestSpec is PatchSpec with retries. If another writer changed the object first, it reads the object again and repeats the edit.
// It returns the conflict if the object was deleted and a new object has taken its name.
func (c *Cluster) PatchLatestSpec(ctx context.Context, object client.Object, edit func()) error {
	uid := object.GetUID()
	canRepeat := func(err error) bool { return apierrors.IsConflict(err) && object.GetUID() == uid }
	return retry.OnError(retry.DefaultRetry, canRepeat, func() error {
		err := c.PatchSpec(ctx, object, edit)
		if !apierrors.IsConflict(err) {
			return err
		}
		if err := c.Live.Get(ctx, client.ObjectKeyFromObject(object), object); err != nil {
			return err
		}
		c.AwaitCache(ctx, object)
		return err
	})
}

// PatchStatus calls edit to change an object's status, and patches the status if anything changed.
func (c *Cluster) PatchStatus(ctx context.Context, object client.Object, edit func()) error {
	return c.write(ctx, object, edit, func(before client.Object) error {
		// Clearing the UID here puts it into the patch, which then cannot apply to a later object of the same name.
		before.SetUID("")
		return c.Status().Patch(ctx, object, client.MergeFrom(before))
	})
}

func (c *Cluster) write(ctx context.Context, object client.Object, edit func(), patch func(before client.Object) error) error {
	before := object.DeepCopyObject().(client.Object)
	edit()
	if equality.Semantic.DeepEqual(before, object) {
		return nil
	}
	err := patch(before)
	if err == nil && (object.GetDeletionTimestamp() == nil || len(object.GetFinalizers()) > 0) {
		c.AwaitCache(ctx, object)
	}
	return err
}

// AwaitCache returns once the cache has caught up with an object that was just written, so that the next read finds it.
func (c *Cluster) AwaitCache(ctx context.Context, written client.Object) {
	c.await(ctx, written, func(cached client.Object, err error) bool {
		order, _ := resourceversion.CompareResourceVersion(cached.GetResourceVersion(), written.GetResourceVersion())
		return err == nil && order >= 0
	})
}

// AwaitGone returns once the cache no longer has an object that was just deleted.
func (c *Cluster) AwaitGone(ctx context.Context, deleted client.Object) {
	c.await(ctx, deleted, func(cached client.Object, err error) bool { return err != nil || cached.GetUID() != deleted.GetUID() })
}

// await polls the cache until done returns true. It gives up after a few seconds, since somebody else may have changed the object again.
func (c *Cluster) await(ctx context.Context, object client.Object, done func(client.Object, error) bool) {
	cached := object.DeepCopyObject().(client.Object)
	for pause := 500 * time.Microsecond; pause < time.Second && ctx.Err() == nil; pause += pause / 2 {
		if done(cached, c.Get(ctx, client.ObjectKeyFromObject(object), cached)) {
			return
		}
		time.Sleep(pause)
	}
}
