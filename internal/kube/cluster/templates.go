package cluster

import (
	"context"
	"fmt"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/fleet"
)

// FindTemplate reads one.
func (c *Cluster) FindTemplate(ctx context.Context, key client.ObjectKey) (*v1alpha1.SandboxTemplate, error) {
	t := &v1alpha1.SandboxTemplate{}
	return t, c.Find(ctx, key, t, "template", "mitos template ls")
}

// Holders returns the edition that serves a template, and the members that have it. Until a new one is built, that is the one before.
func (c *Cluster) Holders(t *v1alpha1.SandboxTemplate) (edition string, holders []*fleet.Member) {
	members, name := c.Fleet.Answering(), NameOf(t)
	for _, edition = range []string{EditionOf(t), t.Status.Edition} {
		for _, m := range members {
			if edition != "" && m.Holds.Templates[name] == edition {
				holders = append(holders, m)
			}
		}
		if holders != nil {
			break
		}
	}
	return edition, holders
}

// WithTemplate runs do while nothing else builds, copies or removes a template.
func (c *Cluster) WithTemplate(ctx context.Context, key client.ObjectKey, do func() error) error {
	unlock, err := c.templates.Lock(ctx, Qualify(key))
	if err != nil {
		return err
	}
	defer unlock()
	return do()
}

// NotBuilt is the error for a template that no node has.
func NotBuilt(t *v1alpha1.SandboxTemplate) error {
	if failure := FailureOf(t.Status.Observed); failure != nil {
		return failure
	}
	return Waiting(fmt.Sprintf("the template %q", t.Name), "it is being built")
}
