package fleet

import (
	"net"
	"strconv"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/labels"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/kube/node"
	"mitos.run/mitos/internal/kube/rpc"
)

// Member is the state of one node at one instant. It is immutable: each change makes a new Member.
type Member struct {
	Name string
	// Node is nil if Kubernetes has no node of this name. Pod is nil if no forkd runs on the node.
	Node *corev1.Node
	Pod  *corev1.Pod
	// Client calls the node, and Report is its latest report. Both are nil unless the node's forkd answers.
	node.Client
	Report *node.Report
	// Touched has the ids of the sandboxes that have changed since the previous Member. It is complete only if that Member answered too.
	Touched []string

	// unreachableCause says why the node does not answer.
	unreachableCause string
	// noForkdSince is when the node last had a forkd, or was first seen. longWithoutForkd is set once noForkdGrace has passed since then.
	noForkdSince     time.Time
	longWithoutForkd bool
	// flushed is the Flushed number of the node's latest update.
	flushed uint64
	// outdated is closed when a newer Member replaces this one.
	outdated chan struct{}
}

// Answers reports whether the node's forkd can be called.
func (m *Member) Answers() bool { return m.Report != nil }

// Err says why the node cannot be called. It returns nil if the node answers.
func (m *Member) Err() error {
	switch {
	case m.Answers():
		return nil
	case m.Pod == nil:
		return rpc.Unreachable(m.Name, "no forkd runs there")
	}
	return rpc.Unreachable(m.Name, m.unreachableCause)
}

// Lost reports whether the node does not answer, and is also either not ready or long without a forkd.
// So a node is not lost while it merely restarts its forkd, or while only the API server cannot reach it.
func (m *Member) Lost() bool {
	return !m.Answers() && (!m.ready() || m.longWithoutForkd)
}

// LongWithoutForkd reports whether the node has had no running forkd for longer than the grace period.
func (m *Member) LongWithoutForkd() bool { return m.longWithoutForkd }

func (m *Member) ready() bool {
	if m.Node != nil {
		for _, condition := range m.Node.Status.Conditions {
			if condition.Type == corev1.NodeReady {
				return condition.Status == corev1.ConditionTrue
			}
		}
	}
	return false
}

// Peer returns the address at which other nodes fetch data from this node.
func (m *Member) Peer() string {
	return net.JoinHostPort(m.Pod.Status.PodIP, strconv.Itoa(m.Report.PeerPort))
}

// Hardware reports whether the node has KVM. The member must answer.
func (m *Member) Hardware() bool { return m.Report.Isolation == api.IsolationHardware }

// OffersHusks reports whether the scheduler knows of the node's device plugin yet, and so can place husks there.
func (m *Member) OffersHusks() bool {
	if m.Node == nil {
		return false
	}
	units := m.Node.Status.Allocatable[corev1.ResourceName(node.Resource(m.Report.Isolation))]
	return !units.IsZero()
}

// Requirements are the conditions that a node must meet to get a new VM.
type Requirements struct {
	// Emulation allows nodes without KVM.
	Emulation bool
	// Selector has the labels that the node must have.
	Selector map[string]string
}

// Refusal says why the node may not get a new VM with these requirements, or returns "" if it may. The member must answer.
func (m *Member) Refusal(requirements Requirements) string {
	switch {
	case !m.ready():
		return "is not ready"
	case m.Node.Spec.Unschedulable:
		return "is cordoned"
	case !labels.SelectorFromSet(requirements.Selector).Matches(labels.Set(m.Node.Labels)):
		return "does not match the pool's nodeSelector"
	case !m.Hardware() && !requirements.Emulation:
		return "has no KVM, and emulation is not allowed"
	}
	return ""
}
