package main

// This file simulates the nodes of a large cluster, for the benchmark of the controller.

import (
	"context"
	"fmt"
	"maps"
	"net"
	"sync"
	"time"

	coordinationv1 "k8s.io/api/coordination/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	kube "sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/engine"
	"mitos.run/mitos/internal/engine/admission"
	"mitos.run/mitos/internal/kube/node"
	"mitos.run/mitos/internal/kube/nodeagent"
	"mitos.run/mitos/internal/kube/rpc"
	"mitos.run/mitos/internal/service"
	oci "mitos.run/mitos/internal/template/image"
	"mitos.run/mitos/internal/template/transfer"
)

// simulatedNode speaks the real protocol, and reports as a real node does. It only records its sandboxes, and runs no VM.
// It has room for little more than an equal share of all the sandboxes.
type simulatedNode struct {
	node.Node
	reporter *nodeagent.Reporter
	name     string

	mu    sync.Mutex
	holds engine.Census
}

func (l *clusterLab) simulateNodes(count int) {
	identity := must(transfer.OpenIdentity(l.forkdIdentity(), node.ForkdName))
	for i := range count {
		n := &simulatedNode{name: fmt.Sprint("simulated-", i), holds: engine.Census{
			Isolation: api.IsolationHardware, Capacity: admission.Capacity{MemoryBudget: 1 << 40, Overcommit: 4, MaxSandboxes: manySandboxes/count + 2},
			Sandboxes: map[string]engine.CensusSandbox{}, Pools: map[string]engine.CensusPool{}, Templates: map[string]string{},
		}}
		n.reporter = nodeagent.NewReporter(n.census)
		server, listener := rpc.NewServer(identity.ServerConfig()), must(net.Listen("tcp", l.Address+":0"))
		node.Register(server, n, nil)
		go server.Serve(listener) //nolint:errcheck // it runs until the program ends
		go l.renewLease(l.register(n.name, listener.Addr().(*net.TCPAddr).Port))
	}
}

// renewLease keeps a node's lease fresh, as a kubelet would.
func (l *clusterLab) renewLease(lease *coordinationv1.Lease) {
	for range time.Tick(3 * time.Second) {
		before := lease.DeepCopy()
		lease.Spec.RenewTime = new(metav1.NowMicro())
		_ = l.objects.Patch(l.ctx, lease, kube.MergeFrom(before)) // the next renewal makes up for a failure
	}
}

// register makes a Node, and the pod of its forkd. It returns the node's lease.
func (l *clusterLab) register(name string, port int) *coordinationv1.Lease {
	check(l.objects.Create(l.ctx, &corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: name}, Status: corev1.NodeStatus{
		Conditions: []corev1.NodeCondition{{Type: corev1.NodeReady, Status: corev1.ConditionTrue, LastHeartbeatTime: metav1.Now()}},
	}}))
	pod := &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{Namespace: "mitos", Name: name, Labels: map[string]string{v1alpha1.LabelApp: v1alpha1.App, v1alpha1.LabelComponent: "forkd"}},
		Spec:       corev1.PodSpec{NodeName: name, Containers: []corev1.Container{{Name: "forkd", Image: "none", Ports: []corev1.ContainerPort{{Name: "rpc", ContainerPort: int32(port)}}}}},
	}
	check(l.objects.Create(l.ctx, pod))
	pod.Status = corev1.PodStatus{Phase: corev1.PodRunning, PodIP: l.Address}
	check(l.objects.Status().Update(l.ctx, pod))
	lease := &coordinationv1.Lease{ObjectMeta: metav1.ObjectMeta{Namespace: corev1.NamespaceNodeLease, Name: name}, Spec: coordinationv1.LeaseSpec{RenewTime: new(metav1.NowMicro())}}
	check(l.objects.Create(l.ctx, lease))
	return lease
}

func (n *simulatedNode) census() (node.Report, <-chan struct{}) {
	n.mu.Lock()
	defer n.mu.Unlock()
	report := node.Report{Census: n.holds}
	report.Sandboxes, report.Pools, report.Templates = maps.Clone(n.holds.Sandboxes), maps.Clone(n.holds.Pools), maps.Clone(n.holds.Templates)
	return report, nil
}

func (n *simulatedNode) Watch(ctx context.Context, emit func(node.Update) error) error {
	return n.reporter.Watch(ctx, emit)
}

func (n *simulatedNode) Flush(ctx context.Context) (uint64, error) { return n.reporter.Flush(ctx) }

func (n *simulatedNode) Build(ctx context.Context, request api.TemplateRequest, version string, _ oci.Logins) (api.Template, error) {
	_, err := n.Pull(ctx, api.PullRequest{Name: request.Name}, version)
	return api.Template{}, err
}

func (n *simulatedNode) Pull(_ context.Context, request api.PullRequest, version string) (api.Transfer, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.holds.Templates[request.Name] = version
	return api.Transfer{}, nil
}

func (n *simulatedNode) PutPool(ctx context.Context, request api.PoolRequest, batch string) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.holds.Pools[request.Name] = engine.CensusPool{Pool: api.Pool{PoolRequest: request, InUse: len(n.holds.Sandboxes)}, InHusks: service.CallerOf(ctx).InHusks, Batch: batch}
	return nil
}

func (n *simulatedNode) Claim(ctx context.Context, request api.CreateRequest, _ string) (api.Sandbox, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if len(n.holds.Sandboxes) >= n.holds.MaxSandboxes {
		return api.Sandbox{}, api.NewError(api.CodeNoCapacity, "no room", "the node is full", "Add a node.")
	}
	made := api.Sandbox{
		ID: fmt.Sprint("sb-", n.name, "-", len(n.holds.Sandboxes)), Name: request.Name, Org: service.CallerOf(ctx).Org, Pool: request.Pool, Template: request.Pool,
		Phase: api.PhaseReady, Isolation: api.IsolationHardware, Image: "python", CPU: 1, Memory: "512Mi", Disk: "8Gi", CreatedAt: time.Now().UTC(),
	}
	pool := n.holds.Pools[request.Pool]
	pool.InUse++
	n.holds.Sandboxes[made.ID], n.holds.Pools[request.Pool] = engine.CensusSandbox{Sandbox: made}, pool
	made.Token = service.SandboxTokenPrefix + made.ID
	return made, nil
}

func (n *simulatedNode) Get(_ context.Context, id string) (api.Sandbox, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if listed, found := n.holds.Sandboxes[id]; found {
		return listed.Sandbox, nil
	}
	return api.Sandbox{}, service.NoSandbox(id)
}
