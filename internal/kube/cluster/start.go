package cluster

import (
	"cmp"
	"context"
	"slices"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/fleet"
	"mitos.run/mitos/internal/service"
)

// Attempt makes a create or a fork safe to repeat.
type Attempt struct {
	// Key is the idempotency key. Only the node that got the earlier try knows the key, so First names that node, and it is tried first.
	Key, First string
	// Before, if set, is called with each node's name before the request is sent to that node.
	Before func(node string) error
}

func (a Attempt) announce(m *fleet.Member) error {
	if a.Before == nil {
		return nil
	}
	return a.Before(m.Name)
}

// withFirst adds the node of an earlier try to members, even if that node has been cordoned since.
// It fails while that node is unreachable but not lost, because trying another node could create a second VM.
func (c *Cluster) withFirst(ctx context.Context, members []*fleet.Member, a Attempt) ([]*fleet.Member, error) {
	if a.First == "" || slices.ContainsFunc(members, func(m *fleet.Member) bool { return m.Name == a.First }) {
		return members, nil
	}
	m := c.Fleet.Get(ctx, a.First)
	if m.Lost() {
		return members, nil
	}
	return append(members, m), m.Err()
}

// Placed describes new VMs, which are all on one node.
type Placed struct {
	api.ForkResult
	Node string
	// Pool names the pool, if any, whose placement rules apply to the VMs.
	Pool string
	// Parent names the Sandbox that the VMs were forked from. Moved is the bytes that their node fetched for the fork.
	Parent string
	Moved  int64
}

// Start creates a VM from a pool, a template or a checkpoint, as source says. The request itself must name no source, and the
// names that it does have must be qualified.
func (c *Cluster) Start(ctx context.Context, namespace string, source v1alpha1.Source, head Head, request api.CreateRequest, attempt Attempt) (placed Placed, _ error) {
	ctx = c.ActIn(ctx, namespace)
	// Check the earlier try's node first. If planning failed with another error while that node is unreachable, the caller would
	// forget the node.
	if _, err := c.withFirst(ctx, nil, attempt); err != nil {
		return placed, err
	}
	plan := c.planFromTemplate
	if source.FromCheckpoint != nil {
		plan = c.planFromCheckpoint
	}
	s, err := plan(ctx, namespace, source, &request)
	if api.HasCode(err, api.CodeNotFound) && attempt.First != "" {
		return c.repeatWithoutSource(ctx, namespace, source, request, attempt, err)
	} else if err != nil {
		return placed, err
	}
	if head.Resumable() && head.Template == s.template && source.FromCheckpoint == nil && !request.DiscardMemory {
		// A node that cannot fetch the snapshot starts the sandbox with the workspace's files only, and reports that it did.
		s.needCheckpoint(ctx, head.ID, head.holders, func(error) error { return nil })
	}
	s.first, s.count = attempt.First, 1
	if s.members, err = c.withFirst(ctx, s.members, attempt); err != nil {
		return placed, err
	}
	err = c.tryEach(ctx, s.members, s.preferences, func(m *fleet.Member) error {
		for _, prepare := range s.preparations {
			if err := prepare(m); err != nil {
				return err
			}
		}
		if request.Workspace != "" {
			if err := c.BringWorkspace(ctx, KeyOf(request.Workspace), m); err != nil {
				return err
			}
		}
		if err := attempt.announce(m); err != nil {
			return err
		}
		made, err := c.claim(service.As(ctx, s.caller), m, request, attempt)
		placed = Placed{ForkResult: api.ForkResult{Sandboxes: []api.Sandbox{made}}, Node: m.Name, Pool: KeyOf(s.pool).Name}
		return err
	})
	return placed, err
}

// claim asks a member for a VM. The member may still know another sandbox by the requested name, if that sandbox gave the name up
// while it was lost and has been resumed since. The new VM then gets no name on its node. Its object has the name all the same.
func (c *Cluster) claim(ctx context.Context, m *fleet.Member, request api.CreateRequest, attempt Attempt) (api.Sandbox, error) {
	name := request.Name
	for id, resident := range m.Report.Sandboxes {
		if name != "" && resident.Name == name && resident.Phase != api.PhaseLost && c.isKnownByID(ctx, resident.Org, id) {
			request.Name = ""
		}
	}
	made, err := m.Claim(ctx, request, attempt.Key)
	made.Name = name
	return made, err
}

// repeatWithoutSource repeats a create whose pool, template or checkpoint has been removed since the earlier try.
// It asks the earlier try's node only if that node lacks the source too. The node can then return the earlier VM, but cannot start a VM
// that has passed none of the plan's checks. In any other case the result is the error missing.
func (c *Cluster) repeatWithoutSource(
	ctx context.Context, namespace string, source v1alpha1.Source, request api.CreateRequest, attempt Attempt, missing error,
) (Placed, error) {
	m := c.Fleet.Get(ctx, attempt.First)
	if !m.Answers() {
		return Placed{}, missing
	}
	var nodeHasSource bool
	switch {
	case source.FromCheckpoint != nil:
		request.Snapshot = source.FromCheckpoint.Name
		_, err := m.GetCheckpoint(ctx, request.Snapshot)
		nodeHasSource = !api.HasCode(err, api.CodeNotFound)
	case source.PoolRef != nil:
		request.Pool = Qualify(client.ObjectKey{Namespace: namespace, Name: source.PoolRef.Name})
		_, nodeHasSource = m.Report.Pools[request.Pool]
	default:
		request.Template = Qualify(client.ObjectKey{Namespace: namespace, Name: source.TemplateRef.Name})
		_, nodeHasSource = m.Report.Templates[request.Template]
	}
	if nodeHasSource {
		return Placed{}, missing
	}
	made, err := c.claim(ctx, m, request, attempt)
	if api.HasCode(err, api.CodeUnreachable) {
		return Placed{}, err
	} else if err != nil {
		return Placed{}, missing
	}
	return Placed{ForkResult: api.ForkResult{Sandboxes: []api.Sandbox{made}}, Node: m.Name, Pool: KeyOf(request.Pool).Name}, nil
}

// startPlan says where a new sandbox may go, and what its node needs first.
type startPlan struct {
	members []*fleet.Member
	preferences
	caller service.Caller
	// preparations give the chosen node what it lacks.
	preparations []func(*fleet.Member) error
}

func (c *Cluster) planFromTemplate(ctx context.Context, namespace string, source v1alpha1.Source, request *api.CreateRequest) (s startPlan, _ error) {
	key := client.ObjectKey{Namespace: namespace, Name: cmp.Or(source.PoolRef, source.TemplateRef).Name}
	p, err := c.FindPool(ctx, key)
	var t *v1alpha1.SandboxTemplate
	// A request for a template takes a spare from the pool of the same name, if that pool uses the template.
	pooled := source.PoolRef != nil || err == nil && TemplateKey(p) == key
	if !pooled {
		t, err = c.FindTemplate(ctx, key)
		p = &v1alpha1.SandboxPool{ObjectMeta: Meta(key), Spec: v1alpha1.SandboxPoolSpec{AllowEmulation: c.mayEmulate(ctx, t)}}
	} else if err == nil {
		t, err = c.TemplateOf(ctx, p)
	}
	if err != nil {
		return s, err
	}
	requirements := requirementsOf(p, t)
	requirements.Emulation = requirements.Emulation && request.Isolation != api.IsolationHardware
	if s.members, err = c.eligible(requirements); err != nil {
		return s, err
	} else if _, holders := c.Holders(t); holders == nil {
		return s, NotBuilt(t)
	}
	s.caller, s.template = service.CallerOf(asPool(ctx, p)), NameOf(t)
	s.preparations = append(s.preparations, func(m *fleet.Member) error { _, err := c.CopyTemplate(ctx, t, m); return err })
	if pooled {
		s.pool = NameOf(p)
		s.preparations = append(s.preparations, func(m *fleet.Member) error {
			if now := c.Fleet.Get(ctx, m.Name); now.Answers() {
				m = now
			}
			return c.SetShare(ctx, p, m, Share(m, p))
		})
	}
	if source.PoolRef != nil {
		request.Pool = s.pool
	} else {
		request.Template = s.template
	}
	return s, nil
}

func (c *Cluster) planFromCheckpoint(ctx context.Context, namespace string, source v1alpha1.Source, request *api.CreateRequest) (s startPlan, _ error) {
	request.Snapshot, s.caller = source.FromCheckpoint.Name, service.CallerOf(ctx)
	found, holders, err := c.FindCheckpoint(ctx, request.Snapshot)
	if err == nil && found.Org != namespace {
		err = service.NoCheckpoint(request.Snapshot)
	}
	if err != nil {
		return s, err
	}
	// A checkpoint that was taken under emulation may be restored under emulation.
	s.members, err = c.eligible(fleet.Requirements{Emulation: !holders[0].Hardware() && request.Isolation != api.IsolationHardware})
	s.template = found.Template
	s.needCheckpoint(ctx, found.ID, holders, func(err error) error { return err })
	return s, err
}

// needCheckpoint makes the plan prefer the nodes that hold a checkpoint, and makes any other node fetch it.
// onFetch gets the result of the fetch, and decides whether a failure matters.
func (s *startPlan) needCheckpoint(ctx context.Context, id string, holders []*fleet.Member, onFetch func(error) error) {
	s.near = map[string]bool{}
	for _, m := range holders {
		s.near[m.Name] = true
	}
	s.preparations = append(s.preparations, func(m *fleet.Member) error {
		_, err := m.PullCheckpoint(ctx, holders[0].Peer(), id)
		return onFetch(err)
	})
}

// FindCheckpoint returns a checkpoint, and the members that have it.
func (c *Cluster) FindCheckpoint(ctx context.Context, id string) (found api.Checkpoint, holders []*fleet.Member, _ error) {
	answers, err := Gather(c.Fleet.Answering(), func(m *fleet.Member) (api.Checkpoint, error) { return m.GetCheckpoint(ctx, id) })
	for m, answer := range answers {
		found, holders = answer, append(holders, m)
	}
	if holders == nil {
		return found, nil, cmp.Or(err, service.NoCheckpoint(id))
	}
	return found, holders, nil
}
