package controller

import (
	"context"
	"crypto/tls"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/tools/events"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/client/fake"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/engine"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/kube/fleet"
	"mitos.run/mitos/internal/kube/node"
	"mitos.run/mitos/internal/kube/nodeagent"
	"mitos.run/mitos/internal/kube/rpc"
	"mitos.run/mitos/internal/service"
)

var lostVM = api.Sandbox{ID: "sb-1", Org: "team", Phase: api.PhaseLost, Workspace: "w@team"}

// fakeNode is a node that has only lostVM.
type fakeNode struct {
	node.Node
	reporter *nodeagent.Reporter

	mu  sync.Mutex
	vms map[string]engine.CensusSandbox
	// commitErr fails each Terminate that is not forced.
	commitErr    error
	terminations []api.TerminateRequest
}

func (n *fakeNode) Watch(ctx context.Context, emit func(node.Update) error) error {
	return n.reporter.Watch(ctx, emit)
}

func (n *fakeNode) Flush(ctx context.Context) (uint64, error) { return n.reporter.Flush(ctx) }

func (n *fakeNode) Fate(context.Context, string) (string, error) { return "", nil }

func (n *fakeNode) Get(_ context.Context, id string) (api.Sandbox, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if vm, found := n.vms[id]; found {
		return vm.Sandbox, nil
	}
	return api.Sandbox{}, service.NoSandbox(id)
}

func (n *fakeNode) Terminate(_ context.Context, id string, request api.TerminateRequest) (api.Commit, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.terminations = append(n.terminations, request)
	if n.commitErr != nil && !request.Force {
		return api.Commit{}, n.commitErr
	}
	delete(n.vms, id)
	return api.Commit{}, nil
}

func (n *fakeNode) report() (node.Report, <-chan struct{}) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return node.Report{Census: engine.Census{Sandboxes: maps.Clone(n.vms)}}, nil
}

func (n *fakeNode) failCommits(err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.commitErr = err
}

func (n *fakeNode) terminated() []api.TerminateRequest {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.terminations
}

// serve serves the node on loopback. It returns the node's forkd pod, and the TLS settings for calling it.
func (n *fakeNode) serve(t *testing.T) (*corev1.Pod, *tls.Config) {
	// This server exists only to supply a certificate.
	certified := httptest.NewTLSServer(nil)
	certified.Close()
	trust := certified.Client().Transport.(*http.Transport).TLSClientConfig.Clone()
	trust.ServerName = "example.com"
	server := rpc.NewServer(&tls.Config{Certificates: certified.TLS.Certificates})
	node.Register(server, n, nil)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	port := corev1.ContainerPort{Name: "rpc", ContainerPort: int32(listener.Addr().(*net.TCPAddr).Port)}
	return &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{Namespace: "mitos", Name: "forkd"},
		Spec:       corev1.PodSpec{Containers: []corev1.Container{{Ports: []corev1.ContainerPort{port}}}},
		Status:     corev1.PodStatus{Phase: corev1.PodRunning, PodIP: "127.0.0.1"},
	}, trust
}

// lostScene is a reconciler, a fakeNode, and the object of a sandbox that was lost on that node an hour ago.
type lostScene struct {
	sandboxes
	t      *testing.T
	node   *fakeNode
	object *v1alpha1.Sandbox
}

func newLostScene(t *testing.T, settings v1alpha1.Settings, annotations map[string]string) lostScene {
	ctx, scheme, log := t.Context(), runtime.NewScheme(), slog.New(slog.DiscardHandler)
	require.NoError(t, corev1.AddToScheme(scheme))
	require.NoError(t, v1alpha1.AddToScheme(scheme))
	n := &fakeNode{vms: map[string]engine.CensusSandbox{lostVM.ID: {Sandbox: lostVM}}}
	n.reporter = nodeagent.NewReporter(n.report)
	forkd, trust := n.serve(t)
	object := &v1alpha1.Sandbox{
		ObjectMeta: metav1.ObjectMeta{Namespace: "team", Name: "job", Annotations: annotations},
		Spec:       v1alpha1.SandboxSpec{Settings: settings},
		Status:     v1alpha1.SandboxStatus{ID: lostVM.ID, Node: "n", Phase: string(api.PhaseLost), FinishedAt: new(metav1.NewTime(time.Now().Add(-time.Hour)))},
	}
	builder := fake.NewClientBuilder().WithScheme(scheme).WithStatusSubresource(object).
		WithObjects(object, forkd, &corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: "n"}}, &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: "team"}}).
		WithIndex(&corev1.Pod{}, fleet.IndexForkd, func(client.Object) []string { return []string{"n"} })
	require.NoError(t, cluster.IndexSandboxes(ctx, fakeIndexer{builder}))
	objects := builder.Build()
	nodes := fleet.New(ctx, objects, "mitos", func() *tls.Config { return trust }, log)
	require.NoError(t, nodes.ConnectAll(ctx))
	require.Eventually(t, func() bool { return nodes.Get(ctx, "n").Answers() }, time.Minute, 10*time.Millisecond)
	r := reconciler{&cluster.Cluster{Client: objects, Live: objects, Fleet: nodes, Log: log}, &events.FakeRecorder{}}
	return lostScene{sandboxes{r, &sync.Map{}}, t, n, object}
}

// step reconciles the object once, with a fresh report from the node. It reports whether the object still exists.
func (s lostScene) step() bool {
	ctx, key := s.t.Context(), client.ObjectKeyFromObject(s.object)
	s.Fleet.Refresh(ctx, s.Fleet.Get(ctx, "n"))
	_, err := s.Reconcile(ctx, reconcile.Request{NamespacedName: key})
	require.NoError(s.t, err)
	return s.Get(ctx, key, s.object) == nil
}

func TestARependWaitsForTheLastCommit(t *testing.T) {
	s := newLostScene(t, v1alpha1.Settings{OnLoss: v1alpha1.OnLossRepend}, nil)
	s.node.failCommits(api.NewError(api.CodeCommitFailed, "cannot commit the workspace", "the guest's console", "Mend it."))
	for range 3 {
		s.step()
		assert.Equal(t, lostVM.ID, s.object.Status.ID)
		assert.Equal(t, "CommitFailed", reasonOf(s.object))
		assert.NotContains(t, s.object.Status.Conditions[0].Message, "console")
	}
	assert.Equal(t, []api.TerminateRequest{{}}, s.node.terminated(), "it is not forced, and not tried again at once")

	s.node.failCommits(nil)
	s.failedCommits.Clear()
	s.step()
	assert.Equal(t, v1alpha1.PhasePending, s.object.Status.Phase)
	assert.EqualValues(t, 1, s.object.Status.Repends)
	assert.Equal(t, []api.TerminateRequest{{}, {}}, s.node.terminated())
}

func TestTheGatewaysObjectStaysAsLongAsItsLostSandbox(t *testing.T) {
	s := newLostScene(t, v1alpha1.Settings{TTLSecondsAfterFinished: new(int32(0))}, map[string]string{v1alpha1.AnnotationOrigin: "{}"})
	require.True(t, s.step())
	require.True(t, s.step())
	assert.Contains(t, s.object.Status.Conditions[0].Message, "resume --discard-memory job")
	assert.Empty(t, s.node.terminated())

	_, err := s.node.Terminate(t.Context(), lostVM.ID, api.TerminateRequest{})
	require.NoError(t, err)
	s.step()
	assert.False(t, s.step(), "the node has ended the sandbox")
}

func TestAUsersTTLEndsALostSandboxWithItsLastCommit(t *testing.T) {
	s := newLostScene(t, v1alpha1.Settings{TTLSecondsAfterFinished: new(int32(60))}, nil)
	s.step()
	assert.False(t, s.step())
	assert.Equal(t, []api.TerminateRequest{{}}, s.node.terminated())
}

func TestALostSandboxOutlivesTheObjectThatHadItsName(t *testing.T) {
	s := newLostScene(t, v1alpha1.Settings{}, nil)
	s.step()
	require.NoError(t, s.CopyUnderID(t.Context(), s.object))
	require.NoError(t, s.Remove(t.Context(), s.object))
	assert.False(t, s.step())
	assert.Empty(t, s.node.terminated())
	assert.True(t, s.hasObject(t.Context(), s.Fleet.Get(t.Context(), "n"), lostVM), "it is no orphan")
}

func TestALostOrphanIsCommittedUnlessItsNamespaceIsGone(t *testing.T) {
	s := newLostScene(t, v1alpha1.Settings{}, nil)
	ctx := t.Context()
	s.node.failCommits(api.NewError(api.CodeCommitFailed, "cannot commit the workspace", "no pod for the VM", "Mend it."))
	s.reap(ctx, s.Fleet.Get(ctx, "n"), lostVM)
	require.NoError(t, s.Delete(ctx, &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: "team"}}))
	s.reap(ctx, s.Fleet.Get(ctx, "n"), lostVM)
	require.Len(t, s.node.terminated(), 2)
	assert.Equal(t, cluster.OrphanMessage, s.node.terminated()[0].Message)
	assert.Equal(t, api.TerminateRequest{Force: true}, s.node.terminated()[1])
}

func TestOnlyTheNamespaceOfALostSandboxGetsAHuskOnACordonedNode(t *testing.T) {
	m := newLostScene(t, v1alpha1.Settings{}, nil).Fleet.Get(t.Context(), "n")
	require.Len(t, huskTolerations(m, "team"), 1)
	assert.Equal(t, corev1.TaintNodeUnschedulable, huskTolerations(m, "team")[0].Key)
	assert.Empty(t, huskTolerations(m, "other"))
}
