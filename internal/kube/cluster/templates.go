package cluster

import (
	"context"
	"fmt"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/fleet"
)

// FindTemplate reads a SandboxTemplate.
func (c *Cluster) FindTemplate(ctx context.Context, key client.ObjectKey) (*v1alpha1.SandboxTemplate, error) {
	t := &v1alpha1.SandboxTemplate{}
	return t, c.Find(ctx, key, t, "template", "mitos template ls")
}

// Holders returns the ID of the build that a template's sandboxes start from, and the members that have that build.
// Until some node has the build that the object asks for, this is the previous build.
func (c *Cluster) Holders(t *v1alpha1.SandboxTemplate) (buildID string, holders []*fleet.Member) {
	members, name := c.Fleet.Answering(), NameOf(t)
	for _, buildID = range []string{BuildIDOf(t), t.Status.Edition} {
		for _, m := range members {
			if buildID != "" && m.Report.Templates[name] == buildID {
				holders = append(holders, m)
			}
		}
		if holders != nil {
			break
		}
	}
	return buildID, holders
}

// WithTemplate runs do with a template's lock held, so that nothing else builds, copies or removes the template meanwhile.
func (c *Cluster) WithTemplate(ctx context.Context, key client.ObjectKey, do func() error) error {
	unlock, err := c.templates.Lock(ctx, Qualify(key))
	if err != nil {
		return err
	}
	defer unlock()
	return do()
}

// NotBuilt returns the error for a template that no node has: the failure of its build, or else a Waiting error.
func NotBuilt(t *v1alpha1.SandboxTemplate) error {
	if failure := FailureOf(t.Status.Observed); failure != nil {
		return failure
	}
	return Waiting(fmt.Sprintf("the template %q", t.Name), "it is being built")
}
