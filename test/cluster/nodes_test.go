//go:build cluster

package cluster

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"k8s.io/apimachinery/pkg/api/resource"

	"mitos.run/mitos/api"
	"mitos.run/mitos/test/clusterbed"
	"mitos.run/mitos/test/ocitest"
)

func (s *space) number(object, path string) int64 {
	s.t.Helper()
	s.eventually(func(c *assert.CollectT) { assert.NotEmpty(c, s.field(object, path)) })
	n, err := strconv.ParseInt(s.field(object, path), 10, 64)
	require.NoError(s.t, err)
	return n
}

// fill starts a pod that requests all of a node's remaining memory.
func (s *space) fill(node string) {
	s.t.Helper()
	// Husks come and go for a moment after each fork, so wait until the pods stop changing.
	for last, now := "", "?"; last != now || strings.Contains(now, "Pending"); time.Sleep(2 * time.Second) {
		last, now = now, s.cluster("get", "pods", "-A", "-o", "jsonpath={.items[*].metadata.uid} {.items[*].status.phase}")
	}
	requested := int64(0)
	for amount := range strings.FieldsSeq(s.cluster("get", "pods", "-A", "--field-selector", "spec.nodeName="+node, "-o", "jsonpath={.items[*].spec.containers[*].resources.requests.memory}")) {
		requested += new(resource.MustParse(amount)).Value()
	}
	free := new(resource.MustParse(s.field("node/"+node, ".status.allocatable.memory"))).Value() - requested
	s.apply(plainPod("ballast-"+node, on(node), fmt.Sprintf("image: %s, command: [sleep, '3600'], resources: {requests: {memory: %d}}", clusterbed.PlainImage, free)))
	s.await("pod/ballast-"+node, ".status.phase", "Running")
}

func TestTemplatesAndForksCrossNodes(t *testing.T) {
	s := newSpace(t, emulating)
	s.apply(object("SandboxTemplate", "app", `image: python, init: ["head -c 8000000 /dev/urandom > /workspace/built"]`))
	s.awaitReady("sandboxtemplate/app")
	builder := s.field("sandboxtemplate/app", ".status.nodes[*]")
	other := otherThan(builder)
	s.apply(object("SandboxPool", "there", "templateRef: {name: app}, replicas: 0, allowEmulation: true, "+on(other)), object("SandboxClaim", "far", "poolRef: {name: there}"),
		object("SandboxPool", "anywhere", "templateRef: {name: app}, replicas: 0, allowEmulation: true"), object("Workspace", "w", ""))
	s.awaitReady("sandboxclaim/far")
	assert.Equal(t, other, s.field("sandboxclaim/far", ".status.node"))
	s.await("sandboxtemplate/app", ".status.nodes[*]", "node-a node-b")
	templates, err := s.Templates(t.Context())
	require.NoError(t, err)
	size, moved := templates[0].SizeBytes, s.number("sandboxtemplate/app", ".status.movedBytes")
	t.Logf("a template of %d bytes moved %d", size, moved)
	assert.Greater(t, moved, int64(8_000_000))
	assert.Less(t, moved, size/4, "the other node has the pack's chunks")

	s.apply(object("SandboxClaim", "parent", "poolRef: {name: anywhere}, workspaceRef: {name: w}, secrets: [{name: TOKEN, secretRef: {name: api, key: token}}]"),
		"---\napiVersion: v1\nkind: Secret\nmetadata: {name: api}\nstringData: {token: a-value-of-this-test}\n")
	s.awaitReady("sandboxclaim/parent")
	assert.Equal(t, s.sh("far", "sha256sum built"), s.sh("parent", "sha256sum built"), "both sandboxes come from the same build")
	plain, err := s.Create(t.Context(), api.CreateRequest{Pool: "anywhere", Name: "plain"})
	require.NoError(t, err)
	for _, name := range []string{"parent", "plain"} {
		s.sh(name, "head -c 4000000 /dev/urandom > /tmp/own; echo draft > draft; sleep 3600 &")
		_, err = s.Sandbox(name).RunCode(t.Context(), api.CodeRequest{Code: "x = 21"}, func(api.Event) error { return nil })
		require.NoError(t, err)
	}

	// cross fills a sandbox's node and forks the sandbox. It asks for more children than that node has empty husks, so they must go to the other node.
	cross := func(parent string) string {
		s.await("sandbox/"+parent, ".status.phase", "Ready")
		home := s.field("sandbox/"+parent, ".status.node")
		s.fill(home)
		forked, err := s.Sandbox(parent).Fork(t.Context(), api.ForkRequest{Replicas: new(3), AllowSecretInheritance: true})
		require.NoError(t, err)
		s.kubectl("delete", "pod/ballast-"+home)
		child := forked.Sandboxes[0].ID
		s.await("sandbox/"+child, ".status.node", otherThan(home))
		assert.Equal(t, parent, s.field("sandbox/"+child, ".status.parent"))
		assert.Equal(t, s.sh(parent, "sha256sum /tmp/own; pidof sleep"), s.sh(child, "sha256sum /tmp/own; pgrep sleep"))
		cell, err := s.Sandbox(child).RunCode(t.Context(), api.CodeRequest{Code: "x * 2"}, func(api.Event) error { return nil })
		require.NoError(t, err)
		assert.Equal(t, "42", *cell.Text)
		moved := s.number("sandbox/"+child, ".status.movedBytes")
		t.Logf("a fork of %s moved %d bytes", parent, moved)
		assert.Greater(t, moved, int64(4_000_000))
		assert.Less(t, moved, size/8, "only the parent's changes move")
		for _, spare := range forked.Sandboxes[1:] {
			require.NoError(t, s.Sandbox(spare.ID).Terminate(t.Context()))
		}
		return child
	}
	cross(plain.Name)
	child := cross("parent")
	assert.Equal(t, "a-value-of-this-test", s.sh(child, "echo $TOKEN"))
	checkpoints, err := s.Checkpoints(t.Context())
	require.NoError(t, err)
	assert.Empty(t, checkpoints, "the fork points are gone")

	t.Run("commits on two nodes have one head", func(t *testing.T) {
		s.sh("parent", "echo parent > who")
		done, err := s.Sandbox("parent").Commit(t.Context(), api.CommitRequest{})
		require.NoError(t, err)
		assert.False(t, done.Revision.Head, "the last commit of a child became the head first")
		assert.Contains(t, done.Notice, "is not the head")
		log, err := s.Workspace("w").Log(t.Context())
		require.NoError(t, err)
		require.Len(t, log, 3)
		assert.True(t, log[2].Head)
		s.eventually(func(c *assert.CollectT) {
			assert.Len(c, strings.Fields(s.kubectl("get", "workspacerevisions", "-o", "name")), 3)
		})
	})
	t.Run("a copy of a workspace's object shares nothing with it", func(t *testing.T) {
		s.apply(object("Workspace", "copy, annotations: {mitos.run/identity: "+s.field("workspace/w", ".status.identity")+"}", ""))
		s.awaitReady("workspace/copy")
		s.kubectl("delete", "workspace/copy")
		require.NoError(t, s.Workspace("w").Export(t.Context(), api.Head, io.Discard))
	})
	t.Run("with both nodes full", func(t *testing.T) {
		s.fill("node-a")
		s.fill("node-b")
		_, err := s.Sandbox("plain").Fork(t.Context(), api.ForkRequest{Replicas: new(3)})
		assert.Contains(t, requireCode(t, api.CodeNoCapacity, err), "Insufficient memory")
		s.apply(object("SandboxPool", "large", "template: {image: shell}, resources: {memory: 4Gi}, replicas: 0, allowEmulation: true"), object("SandboxClaim", "late", "poolRef: {name: large}"))
		s.await("sandboxclaim/late", reason, "NoCapacity")
		s.kubectl("delete", "pod/ballast-node-a")
		s.awaitReady("sandboxclaim/late")
	})
	t.Run("revisions are deleted with their workspace", func(t *testing.T) {
		requireCode(t, api.CodeConflict, s.Workspace("w").Remove(t.Context()))
		s.kubectl("delete", "workspace/w", "--wait=false")
		s.await("workspace/w", reason, "Conflict")
		s.kubectl("delete", "sandboxclaim/parent", "sandbox/"+child)
		s.eventually(func(c *assert.CollectT) {
			assert.Empty(c, s.kubectl("get", "workspaces,workspacerevisions", "-o", "name"))
		})
	})
}

func TestAPrivateImageNeedsItsPullSecret(t *testing.T) {
	s := newSpace(t, emulating)
	host, stop, err := cluster.Bed.ServeRegistry(t.Context(), t.TempDir())
	require.NoError(t, err)
	defer stop()
	busybox, err := os.ReadFile(cluster.Bed.Seed.Busybox())
	require.NoError(t, err)
	layer := ocitest.Layer(t, types.OCILayer, ocitest.File("bin/cat", 0o755, string(busybox)), ocitest.File("which", 0o644, "private"))
	reference, err := name.ParseReference(host + "/team/app")
	require.NoError(t, err)
	require.NoError(t, remote.Write(reference, ocitest.Image(t, "amd64", v1.Config{}, layer)))

	listener, err := net.Listen("tcp", cluster.Address+":0")
	require.NoError(t, err)
	defer listener.Close()
	go func() {
		_ = http.Serve(listener, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if _, password, _ := r.BasicAuth(); password != "a-password" {
				w.Header().Set("WWW-Authenticate", `Basic realm="registry"`)
				w.WriteHeader(http.StatusUnauthorized)
				return
			}
			httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: host}).ServeHTTP(w, r)
		}))
	}()
	image := listener.Addr().String() + "/team/app"
	s.kubectl("create", "secret", "docker-registry", "login", "--docker-server", listener.Addr().String(), "--docker-username=u", "--docker-password=a-password")
	s.apply(object("SandboxPool", "with", fmt.Sprintf("template: {image: %q, imagePullSecrets: [{name: login}]}, replicas: 0, allowEmulation: true", image)))
	s.awaitReady("sandboxpool/with")
	assert.Equal(t, "private", s.run("mitos", "run", "--pool", "with", "/bin/cat", "/which"))

	// The node has the image's layers by now, but a request without the pull secret must still fail.
	_, err = s.Create(t.Context(), api.CreateRequest{Image: image})
	requireCode(t, api.CodeNotFound, err)
}
