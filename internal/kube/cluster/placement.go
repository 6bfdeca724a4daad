package cluster

import (
	"cmp"
	"context"
	"fmt"
	"hash/fnv"
	"maps"
	"slices"
	"strings"
	"sync"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/kube/fleet"
)

// prefer compares two booleans, with true as the greater.
func prefer(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return 1
	}
	return -1
}

// compareByHash orders members by rendezvous hashing: for a given key, the order stays the same when other members join or leave.
func compareByHash(key string, a, b *fleet.Member) int {
	hash := func(m *fleet.Member) uint64 {
		sum := fnv.New64a()
		sum.Write([]byte(m.Name + "/" + key))
		return sum.Sum64()
	}
	return cmp.Compare(hash(a), hash(b))
}

// eligible returns the members that may get a VM with these requirements. If there is none, the error says why each node was ruled out.
func (c *Cluster) eligible(requirements fleet.Requirements) (members []*fleet.Member, _ error) {
	refusals := map[string][]string{}
	for _, m := range c.Fleet.All() {
		refusal := "does not answer"
		if m.Answers() {
			refusal = m.Refusal(requirements)
		} else if m.Pod == nil {
			refusal = "runs no forkd"
		}
		refusals[refusal] = append(refusals[refusal], m.Name)
		if refusal == "" {
			members = append(members, m)
		}
	}
	if members != nil {
		return members, nil
	}
	var causes []string
	for _, refusal := range slices.Sorted(maps.Keys(refusals)) {
		names := refusals[refusal]
		if len(names) > 1 {
			names[0] = fmt.Sprintf("%s, like %d more,", names[0], len(names)-1)
		}
		causes = append(causes, names[0]+" "+refusal)
	}
	return nil, api.NewError(api.CodeNoCapacity, "no node is eligible", cmp.Or(strings.Join(causes, "; "), "the cluster has no nodes"),
		"Put the label mitos.run/kvm=true on nodes that have KVM. To accept emulation, set the pool's allowEmulation, or label the namespace mitos.run/allow-emulation=true.")
}

// pendingCreates counts the creates that the nodes' reports do not show yet. A key with an empty pool holds the node's total.
type pendingCreates struct {
	mu     sync.Mutex
	counts map[nodePool]int
}

type nodePool struct{ node, pool string }

// add changes the counts of a node and of a pool on that node. The caller must hold mu.
func (c *pendingCreates) add(node, pool string, count int) {
	if c.counts == nil {
		c.counts = map[nodePool]int{}
	}
	for _, key := range slices.Compact([]nodePool{{node, ""}, {node, pool}}) {
		c.counts[key] += count
		if c.counts[key] == 0 {
			delete(c.counts, key)
		}
	}
}

// preferences says what makes one node better than another for new VMs.
type preferences struct {
	// first names a node to try before any other.
	first string
	// pool and template are qualified names, and may be empty.
	pool, template string
	// near holds the nodes that already have the checkpoint that the VMs need.
	near  map[string]bool
	count int
}

// choose removes the best member from the list and returns it. The new VMs count as pending on that member until done is called.
//
// A node with a spare is best, since a spare costs no more memory. Next is a node that has the snapshot, where a VM costs only
// the pages that it writes. Any other node must hold the snapshot as well. Among equals, the node with the most room wins, by its
// own accounting of shared memory.
func (c *Cluster) choose(ctx context.Context, members *[]*fleet.Member, want preferences) (chosen *fleet.Member, done func()) {
	c.pending.mu.Lock()
	defer c.pending.mu.Unlock()
	spare := func(m *fleet.Member) bool {
		return want.pool != "" && m.Report.Pools[want.pool].Ready > c.pending.counts[nodePool{m.Name, want.pool}]
	}
	room := func(m *fleet.Member) int { return Room(m) - c.pending.counts[nodePool{m.Name, ""}] }
	chosen = slices.MaxFunc(*members, func(a, b *fleet.Member) int {
		return cmp.Or(prefer(a.Name == want.first, b.Name == want.first), prefer(spare(a), spare(b)), prefer(room(a) >= want.count, room(b) >= want.count),
			prefer(want.near[a.Name], want.near[b.Name]), prefer(a.Report.Templates[want.template] != "", b.Report.Templates[want.template] != ""),
			prefer(a.Hardware(), b.Hardware()), cmp.Compare(room(a), room(b)))
	})
	*members = slices.DeleteFunc(*members, func(m *fleet.Member) bool { return m == chosen })
	c.pending.add(chosen.Name, want.pool, want.count)
	return chosen, func() {
		go func() {
			c.Fleet.Refresh(context.WithoutCancel(ctx), chosen)
			c.pending.mu.Lock()
			defer c.pending.mu.Unlock()
			c.pending.add(chosen.Name, want.pool, -want.count)
		}()
	}
}

// Room estimates how many more VMs of the default size fit on a member. The node's own admission makes the final decision.
func Room(m *fleet.Member) int {
	const defaultSize = 512 << 20
	room := int(float64(m.Report.MemoryBudget-m.Report.CommittedMemory) * m.Report.Overcommit / defaultSize)
	if m.Report.MaxSandboxes > 0 {
		room = min(room, m.Report.MaxSandboxes-len(m.Report.Sandboxes))
	}
	return room
}

// maxTries is the most nodes that one request is tried on.
const maxTries = 5

// tryEach runs attempt on one member after another, the best first, until one has room.
func (c *Cluster) tryEach(ctx context.Context, members []*fleet.Member, want preferences, attempt func(*fleet.Member) error) error {
	var refusals []string
	last := api.NewError(api.CodeNoCapacity, "", "no other node fits", "Terminate some sandboxes, or add a node.")
	for len(members) > 0 && len(refusals) < maxTries {
		m, done := c.choose(ctx, &members, want)
		err := attempt(m)
		done()
		if err == nil {
			return nil
		}
		last = api.AsError(err)
		if !slices.Contains([]api.Code{api.CodeNoCapacity, api.CodeUnreachable, api.CodeDiskFull, api.CodeIncompatibleSnapshot}, last.Code) {
			return err
		}
		refusals = append(refusals, m.Name+": "+last.Error())
		// Stop early if no other node appears to have room, so that each waiting claim does not query five nodes of a full cluster.
		if Room(m) < want.count && !slices.ContainsFunc(members, func(m *fleet.Member) bool { return Room(m) >= want.count }) {
			break
		}
	}
	if last.Code != api.CodeNoCapacity && len(refusals) == 1 {
		return last
	}
	return api.NewError(api.CodeNoCapacity, "no node has room", cmp.Or(strings.Join(refusals, "; "), last.Cause), last.Remediation)
}
