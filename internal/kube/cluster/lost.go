package cluster

// A lost sandbox is in one of three states. Its node keeps its files, its node is lost too, or its node no longer has it.
// This file describes each state, and has the steps that keep a lost sandbox's object alive for as long as its files.

import (
	"context"
	"fmt"
	"maps"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
)

const (
	// annotationTerminated holds the id of a lost VM that a caller has asked to terminate.
	// A node gives no reason for the end of a lost sandbox, so without this annotation the object would stay Lost.
	annotationTerminated = "mitos.run/terminated"
	// goneKey marks the errors that LostForGood returns.
	goneKey = "gone"
)

// LostWithFiles returns the error for a sandbox whose VM has ended, and whose node keeps its disks and checkpoints.
func LostWithFiles(s *v1alpha1.Sandbox) *api.Error {
	// The node's own cause is left out: it quotes the guest's console, and not everybody who can read the object may see that.
	return lost("its VMM exited, its husk was removed, or its node rebooted",
		fmt.Sprintf("Its node keeps its files for a limited time. Boot it with `mitos -n %s sandbox resume --discard-memory %s`, or roll it back.", s.Namespace, s.Name))
}

func lostWithNode(node string) *api.Error {
	return lost(fmt.Sprintf("its node %s is lost", node),
		"Its files are on that node. Bring the node back and resume the sandbox, or create a new sandbox from what its workspace has committed.")
}

// LostForGood returns the error for a lost sandbox of which no node has anything left.
func LostForGood(cause string) *api.Error {
	return lost(cause, "Create a new sandbox. What this sandbox committed is still in its workspace.").With(goneKey, true)
}

// IsLostForGood reports whether err came from LostForGood.
func IsLostForGood(err error) bool { return err != nil && api.AsError(err).Context[goneKey] == true }

func lost(cause, remedy string) *api.Error {
	return api.NewError(api.CodeSandboxLost, "the sandbox's VM has ended", cause, remedy)
}

// MadeByGateway reports whether a Sandbox object was created for an API call, and not by a user or by another object.
func MadeByGateway(s *v1alpha1.Sandbox) bool {
	return s.Annotations[v1alpha1.AnnotationOrigin] != "" && metav1.GetControllerOf(s) == nil
}

// MarkTerminated records on an object that a caller has asked to terminate its lost VM. The mark matters only once that VM is gone.
func (c *Cluster) MarkTerminated(ctx context.Context, s *v1alpha1.Sandbox) error {
	edit := func() { metav1.SetMetaDataAnnotation(&s.ObjectMeta, annotationTerminated, StatusOf(s).ID) }
	return Explain(c.write(ctx, s, edit, func(before client.Object) error { return c.Patch(ctx, s, client.MergeFrom(before)) }))
}

// MarkedTerminated reports whether MarkTerminated was called for an object's present VM.
func MarkedTerminated(s *v1alpha1.Sandbox) bool {
	id := s.Annotations[annotationTerminated]
	return id != "" && id == StatusOf(s).ID
}

// CopyUnderID gives a sandbox a second object, which is named after the sandbox's id. Deleting the first object then frees its name,
// and does not end the sandbox.
func (c *Cluster) CopyUnderID(ctx context.Context, s *v1alpha1.Sandbox) error {
	status := StatusOf(s)
	vm := api.Sandbox{ID: status.ID, Org: s.Namespace}
	secret, err := c.OldToken(ctx, s)
	if err != nil {
		return Explain(err)
	} else if secret != nil {
		vm.Token = string(secret.Data[v1alpha1.TokenKey])
	}
	placed := Placed{ForkResult: api.ForkResult{Sandboxes: []api.Sandbox{vm}}, Node: status.Node, Parent: status.Parent, Moved: status.MovedBytes}
	return c.CreateObjects(ctx, placed, func(_ int, copied *v1alpha1.Sandbox) {
		copied.Spec = s.Spec
		maps.Copy(copied.Labels, s.Labels)
	})
}

// HasCopyUnderID reports whether CopyUnderID has given an object's sandbox to another object.
func (c *Cluster) HasCopyUnderID(ctx context.Context, s *v1alpha1.Sandbox) bool {
	id := StatusOf(s).ID
	return id != s.Name && c.isKnownByID(ctx, s.Namespace, id)
}

// isKnownByID reports whether a sandbox has an object that is named after its id.
func (c *Cluster) isKnownByID(ctx context.Context, namespace, id string) bool {
	var s v1alpha1.Sandbox
	return id != "" && c.Get(ctx, client.ObjectKey{Namespace: namespace, Name: id}, &s) == nil && s.DeletionTimestamp == nil && StatusOf(&s).ID == id
}
