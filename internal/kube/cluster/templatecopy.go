package cluster

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"unicode"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/fleet"
	"mitos.run/mitos/internal/telemetry/progress"
)

// CopyTemplate copies a template's current build to a node, unless the node has it. Only missing chunks are transferred.
func (c *Cluster) CopyTemplate(ctx context.Context, t *v1alpha1.SandboxTemplate, to *fleet.Member) (moved api.Transfer, err error) {
	if buildID, holders := c.Holders(t); holders != nil && to.Report.Templates[NameOf(t)] == buildID {
		return moved, nil
	}
	err = c.WithTemplate(ctx, client.ObjectKeyFromObject(t), func() (err error) {
		if err = c.Get(ctx, client.ObjectKeyFromObject(t), t); err == nil {
			moved, err = c.copyTemplate(ctx, t, to)
		}
		return err
	})
	return moved, Explain(err)
}

func (c *Cluster) copyTemplate(ctx context.Context, t *v1alpha1.SandboxTemplate, to *fleet.Member) (moved api.Transfer, err error) {
	buildID, holders := c.Holders(t)
	if holders == nil {
		return moved, NotBuilt(t)
	} else if slices.ContainsFunc(holders, func(m *fleet.Member) bool { return m.Name == to.Name }) {
		return moved, nil
	}
	from := slices.MaxFunc(holders, func(a, b *fleet.Member) int {
		return cmp.Or(prefer(a.Hardware() == to.Hardware(), b.Hardware() == to.Hardware()), compareByHash(to.Name, a, b))
	})
	progress.Printf(ctx, "Copying %s from %s to %s", t.Name, from.Name, to.Name)
	defer c.Fleet.Refresh(ctx, to)
	if moved, err = to.Pull(asOperator(ctx), api.PullRequest{Name: NameOf(t), Ref: api.PeerScheme + from.Peer() + "/" + NameOf(t)}, buildID); err == nil {
		c.moved.Store(NameOf(t), moved.MovedBytes)
	}
	return moved, err
}

// copyBases copies to a node the other templates that t may use as a base image.
func (c *Cluster) copyBases(ctx context.Context, t *v1alpha1.SandboxTemplate, to *fleet.Member) error {
	var all v1alpha1.SandboxTemplateList
	err := c.List(ctx, &all, client.InNamespace(t.Namespace))
	// A name also follows the = of a from option, and a comma ends it.
	words := strings.FieldsFunc(t.Spec.Dockerfile+" "+t.Spec.Image, func(r rune) bool { return unicode.IsSpace(r) || r == '=' || r == ',' })
	for _, source := range t.Spec.NamedContexts {
		words = append(words, strings.TrimPrefix(source, api.ImageContextPrefix))
	}
	for _, base := range all.Items {
		// The base's lock is not taken: two templates may name each other, which would deadlock.
		if _, holders := c.Holders(&base); err == nil && base.Name != t.Name && slices.Contains(words, base.Name) && (holders != nil || base.Name == t.Spec.Image) {
			_, err = c.copyTemplate(ctx, &base, to)
		}
	}
	return err
}

// Moved returns the bytes that the latest copy of a template fetched, or 0 if this controller has not copied the template.
func (c *Cluster) Moved(t *v1alpha1.SandboxTemplate) int64 {
	noted, _ := c.moved.Load(NameOf(t))
	bytes, _ := noted.(int64)
	return bytes
}
