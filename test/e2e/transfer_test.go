package e2e

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/vmm"
	oci "mitos.run/mitos/test/ocitest"
	"mitos.run/mitos/test/testbed"
)

func (n *node) push(name, ref string) api.Transfer {
	n.t.Helper()
	pushed, err := n.PushTemplate(n.t.Context(), name, api.PushRequest{Ref: ref})
	require.NoError(n.t, err)
	return pushed
}

func (n *node) pull(ref string) api.Transfer {
	n.t.Helper()
	pulled, err := n.PullTemplate(n.t.Context(), api.PullRequest{Ref: ref})
	require.NoError(n.t, err)
	return pulled
}

// registryProxy is a proxy in front of a registry. It counts the bytes of request and response bodies.
// If intercept is set and returns true, intercept has answered the request, and the registry does not see it.
type registryProxy struct {
	host      string
	bytes     atomic.Int64
	intercept atomic.Pointer[func(http.ResponseWriter, *http.Request) bool]
}

func (r *registry) registryProxy() *registryProxy {
	g, proxy := &registryProxy{}, httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: r.host})
	proxy.ErrorHandler = func(w http.ResponseWriter, _ *http.Request, _ error) { w.WriteHeader(http.StatusBadGateway) }
	proxy.ModifyResponse = func(response *http.Response) error {
		if response.Request.Method == http.MethodGet {
			g.bytes.Add(response.ContentLength)
		}
		return nil
	}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		if intercept := g.intercept.Load(); intercept == nil || !(*intercept)(w, request) {
			request.Body = countingReader{request.Body, &g.bytes}
			proxy.ServeHTTP(w, request)
		}
	}))
	r.t.Cleanup(server.Close)
	g.host = server.Listener.Addr().String()
	return g
}

type countingReader struct {
	io.ReadCloser
	total *atomic.Int64
}

func (c countingReader) Read(p []byte) (int, error) {
	n, err := c.ReadCloser.Read(p)
	c.total.Add(int64(n))
	return n, err
}

func (g *registryProxy) set(intercept func(http.ResponseWriter, *http.Request) bool) {
	g.intercept.Store(&intercept)
}

// refuseAfter lets the first count requests that match isPack through, and refuses the later ones.
func (g *registryProxy) refuseAfter(count int32, isPack func(*http.Request) bool) {
	var seen atomic.Int32
	g.set(func(w http.ResponseWriter, r *http.Request) bool {
		refused := isPack(r) && seen.Add(1) > count
		if refused {
			time.Sleep(2 * time.Second) // let the requests that got through finish
			w.WriteHeader(http.StatusTeapot)
		}
		return refused
	})
}

// during returns how many bytes passed through the proxy while work ran.
func (g *registryProxy) during(work func()) int64 {
	g.bytes.Store(0)
	work()
	return g.bytes.Load()
}

func TestASecondDaemonPullsATemplateAndForksIt(t *testing.T) {
	t.Parallel()
	source, target, r := newNode(t), newNode(t), startRegistry(t)
	source.buildDockerfile("app", "FROM shell", "RUN echo "+uniqueWord+" > built", "VOLUME /data", "EXPOSE 80", "CMD echo "+uniqueWord+" > /data/started; exec httpd -f")
	const words = "wget -qO- 127.0.0.1/built; cat /data/started"
	pushed := source.push("app", r.host+"/team/app:1")
	require.Equal(t, "app", target.pull(pushed.Ref).Template)
	child := target.create(api.CreateRequest{Pool: "app"}).fork(1)[0]
	require.Equal(t, source.runInTemplate("app", words), child.sh(words), "the snapshot itself was transferred, and no new snapshot was taken")
}

func TestImageAPushAfterASmallChangeMovesLittle(t *testing.T) {
	t.Parallel()
	source, target, g := newNode(t), newNode(t), startRegistry(t).registryProxy()
	source.buildDockerfile("app", "FROM python", "RUN echo one > one")
	whole := g.during(func() { source.push("app", g.host+"/app:1") })
	require.Less(t, g.during(func() { target.pull(g.host + "/app:1") }), whole/2, "the pack's root is on both nodes")

	source.buildDockerfile("app", "FROM python", "RUN echo one > one", "RUN echo two > two")
	var pushed api.Transfer
	moved := g.during(func() { pushed = source.push("app", g.host+"/app:2") })
	t.Logf("%d bytes at first, and then %d, of %d", whole, moved, pushed.TotalBytes)
	require.Less(t, moved, whole/10)
	require.InEpsilon(t, moved, pushed.MovedBytes, 0.05)
	require.Less(t, g.during(func() { target.pull(g.host + "/app:2") }), whole/10)
	require.Equal(t, "one\ntwo", target.runInTemplate("app", "cat one two"))
}

func TestImageTransfersResume(t *testing.T) {
	t.Parallel()
	source, target, g := newNode(t), newNode(t), startRegistry(t).registryProxy()
	const size = 64 << 20
	data := make([]byte, size)
	_, _ = rand.Read(data)
	require.NoError(t, source.build("app", oci.Layout(t, t.TempDir(), imageOf(t, v1.Config{}, oci.File("data", 0o644, string(data))))))
	ref := g.host + "/app:1"

	g.refuseAfter(3, func(r *http.Request) bool { return r.Method == http.MethodPost })
	_, err := source.PushTemplate(t.Context(), "app", api.PushRequest{Ref: ref})
	requireCode(t, api.CodePushFailed, err)
	_, err = target.PullTemplate(t.Context(), api.PullRequest{Ref: ref})
	requireCode(t, api.CodeNotFound, err)
	g.intercept.Store(nil)
	whole := source.push("app", g.host+"/other:1").MovedBytes
	require.Less(t, source.push("app", ref).MovedBytes, whole-size/4)

	// From here on, the proxy acts like a registry that does not support range requests.
	g.refuseAfter(4, func(r *http.Request) bool { defer r.Header.Del("Range"); return r.Header.Get("Range") != "" })
	_, err = target.PullTemplate(t.Context(), api.PullRequest{Ref: ref})
	requireCode(t, api.CodePullFailed, err)
	require.NotContains(t, target.templateNames(), "app")
	g.intercept.Store(nil)
	target.restart(syscall.SIGKILL)
	_, err = target.Collect(t.Context(), api.CollectRequest{})
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(target.chunkFiles()[0], []byte("a chunk that has rotted meanwhile"), 0o600))
	require.Less(t, target.pull(ref).MovedBytes, whole-size/4)
	require.Equal(t, fmt.Sprintf("%x  /data", sha256.Sum256(data)), target.runInTemplate("app", "sha256sum /data"))
}

func (n *node) templateFile(template, name string) string {
	found, err := filepath.Glob(filepath.Join(n.Home.Templates(), template+".*", name))
	require.NoError(n.t, err)
	require.Len(n.t, found, 1)
	return found[0]
}

// corruptFile finds text in a file, and overwrites its first bytes. With keepModTime, the damage looks like bit rot.
func corruptFile(t *testing.T, path, text string, keepModTime bool) {
	content, err := os.ReadFile(path)
	require.NoError(t, err)
	info, err := os.Stat(path)
	require.NoError(t, err)
	require.NoError(t, os.Chmod(path, 0o644))
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	require.NoError(t, err)
	_, err = file.WriteAt([]byte("BAD"), int64(bytes.Index(content, []byte(text))))
	require.NoError(t, errors.Join(err, file.Close()))
	if keepModTime {
		require.NoError(t, os.Chtimes(path, time.Time{}, info.ModTime()))
	}
}

func TestCLIDamageIsNeverBooted(t *testing.T) {
	t.Parallel()
	source, target, r := newNode(t), newNode(t), startRegistry(t)
	at := func(n *node) terminal { return terminal{t: t, home: n.Home, dir: t.TempDir()} }
	source.buildDockerfile("app", "FROM shell", "RUN echo the-right-text > file")
	ref := at(source).mitos("template", "push", "app", r.host+"/app:1")
	require.Equal(t, "app", at(target).mitos("template", "pull", ref))
	overlay := vmm.ReadOnlyFile(1)

	at(target).mitos("gc", "--all")
	corruptFile(t, target.templateFile("app", overlay), "the-right-text", false)
	require.Equal(t, "the-right-text", target.runInTemplate("app", "cat file"), "it is fetched again")
	corruptFile(t, target.templateFile("app", "snapshots/*/devices"), "apic", true)
	require.Contains(t, at(target).mitos("check"), "mended   the template app: devices")
	require.Contains(t, at(target).mitos("check"), " 0 problems")

	corruptFile(t, source.templateFile("app", overlay), "the-right-text", true)
	checked := at(source).try("check")
	require.Equal(t, 1, checked.code)
	require.Contains(t, checked.stdout, "DAMAGED  the template app")
	at(source).try("run", "--template", "app", "true").requireFailure(t, api.CodeCorrupt, "build or pull it again")
	source.buildDockerfile("app", "FROM shell", "RUN echo the-right-text > file")
	require.Equal(t, "the-right-text", source.runInTemplate("app", "cat file"))

	blobs, _ := filepath.Glob(filepath.Join(r.data, "docker/registry/v2/blobs/sha256/*/*/data"))
	for _, blob := range blobs {
		if content, _ := os.ReadFile(blob); len(content) > 500<<10 {
			require.NoError(t, os.WriteFile(blob, make([]byte, len(content)), 0o600))
		}
	}
	third := newNode(t)
	at(third).try("template", "pull", ref).requireFailure(t, api.CodeCorrupt, "at its source")
	require.NotContains(t, third.templateNames(), "app")
}

// peerFolder returns a folder for --peer-tls. It has a new certificate, and trusts that certificate and the files in trusted.
func peerFolder(t *testing.T, trusted ...string) string {
	dir := t.TempDir()
	certificate, key := writeCertificate(t, dir)
	var authorities []byte
	for _, path := range append(trusted, certificate) {
		authority, err := os.ReadFile(path)
		require.NoError(t, err)
		authorities = append(authorities, authority...)
	}
	require.NoError(t, os.Rename(certificate, dir+"/tls.crt"))
	require.NoError(t, os.Rename(key, dir+"/tls.key"))
	require.NoError(t, os.WriteFile(dir+"/ca.crt", authorities, 0o600))
	return dir
}

func TestImageMovesBetweenNodesThatKnowEachOther(t *testing.T) {
	t.Parallel()
	cluster, address := peerFolder(t), freeAddress(t)
	server, peer := newNode(t, "--peer-tls", cluster, "--peer-addr", address), newNode(t, "--peer-tls", cluster)
	server.buildDockerfile("app", "FROM shell", "RUN echo one > one")
	ref := api.PeerScheme + address + "/app"
	first := peer.pull(ref)
	require.Equal(t, "one", peer.create(api.CreateRequest{Template: "app"}).fork(1)[0].sh("cat one"))
	require.Less(t, peer.pull(ref).MovedBytes, first.MovedBytes/10)

	peer.buildDockerfile("more", "FROM app", "RUN echo two > two")
	peer.push("more", ref)
	require.Equal(t, "one\ntwo", server.runInTemplate("app", "cat one two"))
	_, err := peer.PullTemplate(t.Context(), api.PullRequest{Ref: ref + "-absent"})
	requireCode(t, api.CodeNotFound, err)

	// This node trusts the server, but the server does not trust this node.
	_, err = newNode(t, "--peer-tls", peerFolder(t, cluster+"/tls.crt")).PullTemplate(t.Context(), api.PullRequest{Ref: ref})
	require.Contains(t, requireCode(t, api.CodePullFailed, err).Cause, "tls")
}

func TestImageIsSharedThroughS3WithinAnOrg(t *testing.T) {
	t.Parallel()
	location, env := testbed.S3(t)
	start := func() *node { return newNodeWithStore(t, location, env) }
	as := func(n *node, org string) *node {
		key, err := n.CreateKey(t.Context(), api.KeyRequest{Org: org})
		require.NoError(t, err)
		return &node{Daemon: n.Daemon, Client: n.clientWith(key.Token), t: t, token: key.Token}
	}
	one, two := start(), start()
	source, target, rival := as(one, "acme"), as(two, "acme"), as(one, "rival")
	steps := []string{"FROM shell", "RUN echo " + uniqueWord + " > word", "CMD echo " + uniqueWord + " > started", "HEALTHCHECK CMD test -s started"}
	source.buildDockerfile("app", steps...)
	require.Equal(t, "app", source.push("app", "").Ref)
	_, err := rival.PullTemplate(t.Context(), api.PullRequest{Ref: "app"})
	requireCode(t, api.CodeNotFound, err)
	_, err = rival.PullTemplate(t.Context(), api.PullRequest{Ref: "app@acme", Name: "app"})
	requireCode(t, api.CodeInvalidInput, err)
	_, err = rival.Collect(t.Context(), api.CollectRequest{All: true})
	requireCode(t, api.CodeForbidden, err)
	require.NotContains(t, rival.buildDockerfile("app", steps...), "cached")

	target.pull("app")
	require.Equal(t, source.runInTemplate("app", "cat word"), target.runInTemplate("app", "cat word"))
	require.NotEqual(t, source.runInTemplate("app", "cat started"), target.runInTemplate("app", "cat started"), "an org's pull does not import a VMM's saved state")
	require.NoError(t, target.UnpublishTemplate(t.Context(), "app"))
	collected, err := one.Collect(t.Context(), api.CollectRequest{})
	require.NoError(t, err)
	require.Greater(t, collected.Chunks, 1000)
}

func TestAgentAFullDiskLeavesTheStoreIntact(t *testing.T) {
	inIsolatedNetwork(t, func(*mockInternet) {
		dir := t.TempDir()
		require.NoError(t, syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=4m"))
		defer func() { assert.NoError(t, syscall.Unmount(dir, syscall.MNT_DETACH)) }()
		n := newNode(t, "--store", dir)
		require.NoError(t, n.build("app", "shell"))
		_, err := n.PushTemplate(t.Context(), "app", api.PushRequest{})
		requireCode(t, api.CodeDiskFull, err)
		_, err = n.PullTemplate(t.Context(), api.PullRequest{Ref: "app"})
		requireCode(t, api.CodeNotFound, err)
		collected, err := n.Collect(t.Context(), api.CollectRequest{})
		require.NoError(t, err)
		require.Positive(t, collected.FreedBytes)

		_, err = n.PushTemplate(t.Context(), "app", api.PushRequest{})
		requireCode(t, api.CodeDiskFull, err)
		require.NoError(t, syscall.Mount("", dir, "", syscall.MS_REMOUNT, "size=256m"))
		n.push("app", "")
		checked, err := n.Check(t.Context())
		require.NoError(t, err)
		require.Empty(t, checked.Problems)
		require.Greater(t, checked.Chunks, 1000)
	})
}

func TestCLIRegistryLoginsMirrorsAndRetries(t *testing.T) {
	t.Parallel()
	r := startRegistry(t)
	private, mirror, term := r.registryProxy(), r.registryProxy(), newTerminal(t)
	base := oci.Layer(t, types.OCILayer, oci.File("base", 0o644, rand.Text()))
	digest, err := base.Digest()
	require.NoError(t, err)
	for _, tag := range []string{"1", "2", "3"} {
		r.push("app:"+tag, oci.Image(t, "amd64", v1.Config{}, base, oci.Layer(t, types.OCILayer, oci.File("tag", 0o644, tag))))
	}
	var pulls atomic.Int32
	private.set(func(w http.ResponseWriter, r *http.Request) bool {
		if r.Header.Get("Authorization") != "Basic "+base64.StdEncoding.EncodeToString([]byte("me:hunter2")) {
			w.Header().Set("WWW-Authenticate", `Basic realm="test"`)
			w.WriteHeader(http.StatusUnauthorized)
			return true
		}
		cut := r.Method == http.MethodGet && strings.HasSuffix(r.URL.Path, digest.Hex) && pulls.Add(1) == 1
		if cut {
			size, _ := base.Size()
			w.Header().Set("Content-Length", fmt.Sprint(size))
			_, _ = w.Write([]byte("\x1f"))
		}
		return cut
	})
	mirror.set(func(w http.ResponseWriter, r *http.Request) bool {
		lacking := strings.Contains(r.URL.Path, "/manifests/") && !strings.HasSuffix(r.URL.Path, "/3") && !strings.Contains(r.URL.Path, "sha256")
		if lacking {
			w.WriteHeader(http.StatusNotFound)
		}
		return lacking
	})
	term.env = []string{"PATH=" + term.dir + ":" + os.Getenv("PATH"), "MITOS_REGISTRY_MIRROR=" + private.host + "=" + mirror.host}
	build := func(tag string) outcome {
		term.save("Dockerfile", "FROM "+private.host+"/app:"+tag)
		return term.try("template", "build", "--name", "app", "-f", "Dockerfile")
	}
	build("1").requireFailure(t, api.CodeNotFound, "docker login")

	term.save("docker-credential-test", "#!/bin/sh\necho '{\"Username\": \"me\", \"Secret\": \"hunter2\"}'")
	require.NoError(t, os.WriteFile(filepath.Join(string(term.home), "config.json"), fmt.Appendf(nil, `{"credHelpers": {%q: "test"}}`, private.host), 0o600))
	require.Contains(t, build("1").stderr, "trying again")
	require.Zero(t, build("2").code)
	require.EqualValues(t, 2, pulls.Load(), "the shared layer is fetched once, after one interrupted attempt")
	require.Zero(t, private.during(func() { require.Zero(t, build("3").code) }), "the mirror serves this tag")
	require.Equal(t, "3", term.mitos("run", "--template", "app", "cat /tag"))

	term.mitos("template", "push", "app", private.host+"/template:1")
	term.try("template", "pull", private.host+"/app:1").requireFailure(t, api.CodeInvalidInput, "is not a template")
	log, err := os.ReadFile(term.home.Log())
	require.NoError(t, err)
	require.NotContains(t, string(log), "hunter2")
}
