package plugin

import (
	"cmp"
	"slices"

	"mitos.run/mitos/api/v1alpha1"
)

// node is a sandbox in the tree of forks. Its parent is nil if the sandbox is not a fork, or if its parent is gone.
type node struct {
	*v1alpha1.Sandbox
	parent   *node
	children []*node
}

// forest holds every node. The forest and each node's children are sorted by namespace and name.
type forest []*node

func newForest(sandboxes []v1alpha1.Sandbox) forest {
	type key struct{ namespace, name string }
	nodes, byName := make(forest, len(sandboxes)), map[key]*node{}
	for i := range sandboxes {
		nodes[i] = &node{Sandbox: &sandboxes[i]}
		byName[key{sandboxes[i].Namespace, sandboxes[i].Name}] = nodes[i]
	}
	slices.SortFunc(nodes, func(a, b *node) int {
		return cmp.Or(cmp.Compare(a.Namespace, b.Namespace), cmp.Compare(a.Name, b.Name))
	})
	for _, n := range nodes {
		// Names can be reused, so a sandbox's parent name may now belong to one of its descendants. Linking those two would make a loop.
		if parent := byName[key{n.Namespace, n.parentName()}]; parent != nil && parent.root() != n {
			n.parent, parent.children = parent, append(parent.children, n)
		}
	}
	return nodes
}

// parentName returns the name of the sandbox's parent. For a fork that has not started yet, it comes from the spec.
func (n *node) parentName() string {
	if source := n.Spec.Source.FromSandbox; n.Status.Parent == "" && source != nil {
		return source.Name
	}
	return n.Status.Parent
}

func (n *node) root() *node {
	for n.parent != nil {
		n = n.parent
	}
	return n
}

// pool returns the pool that the root of this sandbox's tree came from, if any.
func (n *node) pool() string {
	if pool := n.root().Spec.Source.PoolRef; pool != nil {
		return pool.Name
	}
	return ""
}

func phase(sandbox *v1alpha1.Sandbox) string {
	return cmp.Or(sandbox.Status.Phase, v1alpha1.PhasePending)
}
