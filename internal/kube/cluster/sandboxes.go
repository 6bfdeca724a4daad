package cluster

import (
	"context"
	"encoding/json"
	"fmt"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/fleet"
	"mitos.run/mitos/internal/service"
)

// The names of the cache's indexes of Sandbox objects.
const (
	IndexID      = "id"
	IndexNode    = "node"
	IndexHusk    = "husk"
	IndexRequest = "request"
)

// IndexSandboxes adds the indexes of Sandbox objects to a cache.
func IndexSandboxes(ctx context.Context, indexer client.FieldIndexer) error {
	for name, value := range map[string]func(*v1alpha1.Sandbox) string{
		IndexID:      func(s *v1alpha1.Sandbox) string { return StatusOf(s).ID },
		IndexNode:    func(s *v1alpha1.Sandbox) string { return StatusOf(s).Node },
		IndexHusk:    func(s *v1alpha1.Sandbox) string { return s.Status.Husk },
		IndexRequest: func(s *v1alpha1.Sandbox) string { return s.Labels[v1alpha1.LabelRequest] },
	} {
		err := indexer.IndexField(ctx, &v1alpha1.Sandbox{}, name, func(object client.Object) []string {
			if found := value(object.(*v1alpha1.Sandbox)); found != "" {
				return []string{found}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// Indexed returns the sandboxes that have a value in an index. They share memory with the cache, and must not be changed.
func (c *Cluster) Indexed(ctx context.Context, index, value string) []v1alpha1.Sandbox {
	var found v1alpha1.SandboxList
	_ = c.List(ctx, &found, client.MatchingFields{index: value}, client.UnsafeDisableDeepCopy) // a cache that has started cannot fail
	return found.Items
}

// StatusOf returns a sandbox's status. Until the status is first written, it returns the status in the origin annotation.
// Anybody who can create a Sandbox can forge that annotation, so check the VM's org before treating the VM as this sandbox's.
func StatusOf(s *v1alpha1.Sandbox) v1alpha1.SandboxStatus {
	status := s.Status
	if origin := s.Annotations[v1alpha1.AnnotationOrigin]; status.Phase == "" && origin != "" {
		status = v1alpha1.SandboxStatus{}
		_ = json.Unmarshal([]byte(origin), &status) // on failure, the sandbox looks like any new object
	}
	return status
}

// StatusAt returns the initial status of the i-th VM.
func (p Placed) StatusAt(i int) v1alpha1.SandboxStatus {
	return v1alpha1.SandboxStatus{ID: p.Sandboxes[i].ID, Node: p.Node, Parent: p.Parent, MovedBytes: p.Moved}
}

// LabelWithPool records the pool, if any, whose placement rules apply to a sandbox and its forks.
func LabelWithPool(s *v1alpha1.Sandbox, pool string) {
	if pool != "" {
		metav1.SetMetaDataLabel(&s.ObjectMeta, v1alpha1.LabelPool, pool)
	}
}

// ObjectOf returns the Sandbox object that refers to a VM, or nil. The object must not be changed.
func (c *Cluster) ObjectOf(ctx context.Context, vm api.Sandbox) *v1alpha1.Sandbox {
	for _, s := range c.Indexed(ctx, IndexID, vm.ID) {
		if s.Namespace == vm.Org && s.DeletionTimestamp == nil {
			return &s
		}
	}
	return nil
}

// Locate returns the member that has a sandbox's VM, and a recent description of the VM.
// It finds a lost sandbox too, if its node still has the sandbox's files. It fails with sandbox_lost only if those files are out of reach.
func (c *Cluster) Locate(ctx context.Context, s *v1alpha1.Sandbox) (*fleet.Member, api.Sandbox, error) {
	status := StatusOf(s)
	if status.Phase == v1alpha1.PhaseTerminated {
		return nil, api.Sandbox{}, service.NoSandbox(s.Name)
	} else if status.ID == "" {
		return nil, api.Sandbox{}, Waiting(fmt.Sprintf("the sandbox %q", s.Name), "it has no VM yet")
	}
	m := c.Fleet.Get(ctx, status.Node)
	if m.Lost() {
		return nil, api.Sandbox{}, lostWithNode(m.Name)
	} else if err := m.Err(); err != nil {
		return nil, api.Sandbox{}, err
	}
	resident, reported := m.Report.Sandboxes[status.ID]
	var err error
	if !reported {
		resident.Sandbox, err = m.Get(ctx, status.ID)
	}
	switch {
	case err == nil && resident.Org == s.Namespace:
		return m, resident.Sandbox, nil
	case IgnoreNotFound(err) != nil:
		return nil, api.Sandbox{}, err
	case status.Phase == string(api.PhaseLost) && !MarkedTerminated(s):
		return nil, api.Sandbox{}, LostForGood("its node no longer has it")
	}
	return nil, api.Sandbox{}, service.NoSandbox(s.Name)
}

// Terminate ends a sandbox's VM and replicates its last commit. It does not delete the Sandbox object.
func (c *Cluster) Terminate(ctx context.Context, s *v1alpha1.Sandbox, request api.TerminateRequest) (api.Commit, error) {
	m, vm, err := c.Locate(ctx, s)
	if err != nil {
		return api.Commit{}, err
	}
	done, err := m.Terminate(c.ActIn(ctx, s.Namespace), vm.ID, request)
	c.ReplicateCommit(ctx, m, &done)
	return done, err
}
