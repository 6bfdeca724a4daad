//go:build cluster

package cluster

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/test/manual"
)

func TestOneFileGivesAClaimAndItsForks(t *testing.T) {
	s := newSpace(t)
	s.apply("apiVersion: v1\nkind: Secret\nmetadata: {name: api}\nstringData: {token: a-value-of-this-test}\n",
		object("SandboxFork", "try", "sourceRef: {name: job}, replicas: 3, allowSecretInheritance: true"),
		object("SandboxClaim", "job", "poolRef: {name: app}, env: [{name: PLAIN, value: given}], secrets: [{name: TOKEN, secretRef: {name: api, key: token}}]"),
		object("SandboxPool", "app", "templateRef: {name: app}, replicas: 1, allowEmulation: true"),
		object("SandboxTemplate", "app", `image: shell, init: ["echo built > /workspace/note"], resources: {cpu: 1, memory: 256Mi}`))
	s.awaitReady("sandboxtemplate/app", "sandboxpool/app", "sandboxclaim/job", "sandboxfork/try")

	hostnames := map[string]bool{}
	for _, child := range []string{"try-0", "try-1", "try-2"} {
		assert.Equal(t, "built\ngiven a-value-of-this-test", s.run("kubectl-mitos", "exec", child, "--", "sh", "-c", `cat note; echo $PLAIN $TOKEN`))
		assert.Equal(t, s.field("sandboxclaim/job", ".status.node"), s.field("sandbox/"+child, ".status.node"), "a fork lands beside its parent")
		hostnames[s.sh(child, "hostname")] = true
	}
	assert.Len(t, hostnames, 3)
	assert.NotContains(t, s.kubectl("get", "mitos,pods,events", "-o", "yaml"), "a-value-of-this-test")

	t.Run("the VMM is the process of a restricted pod", func(t *testing.T) {
		husk := s.field("sandboxclaim/job", ".status.husk")
		s.await("pod/"+husk, `.metadata.labels.mitos\.run/claim`, "job")
		status := s.kubectl("exec", husk, "--", "cat", "/proc/1/status")
		for _, line := range []string{`Name:\s+qemu`, `Uid:\s+65532`, `CapEff:\s+0+\n`, `NoNewPrivs:\s+1`, `Seccomp_filters:\s+[2-9]`} {
			assert.Regexp(t, line, status)
		}
		refusal, err := s.try("", "-n", s.name, "run", "root", "--image", "plain:ci")
		require.Error(t, err)
		assert.Contains(t, refusal, `violates PodSecurity "restricted`)
	})
	t.Run("the plugin", func(t *testing.T) {
		var exit *exec.ExitError
		require.ErrorAs(t, s.program("kubectl-mitos", "exec", "job", "--", "sh", "-c", "exit 7").Run(), &exit)
		assert.Equal(t, 7, exit.ExitCode())
		assert.Regexp(t, `(?s)job.*try-0.*try-1.*try-2`, s.run("kubectl-mitos", "tree"))
		assert.Regexp(t, `(?s)UNIQUE-MEM +SHARED-MEM +UNIQUE-DISK.*job +Ready +node-. +\d+Mi +[1-9]\d*Mi`, s.run("kubectl-sandbox", "top"))
		assert.Contains(t, s.run("kubectl-mitos", "logs", "job"), "Its console goes to forkd")
		file := t.TempDir() + "/note"
		s.run("kubectl-mitos", "cp", "try-1:note", file)
		copied, _ := os.ReadFile(file)
		assert.Equal(t, "built\n", string(copied))
	})
	t.Run("a fork that does not opt in to the secret", func(*testing.T) {
		s.apply(object("SandboxFork", "denied", "sourceRef: {name: job}"))
		s.await("sandboxfork/denied", reason, "SecretInheritanceDenied")
	})
	t.Run("deleting an owner ends its VMs, and no others", func(*testing.T) {
		husk := "pod/" + s.field("sandboxclaim/job", ".status.husk")
		s.kubectl("delete", "sandboxclaim/job")
		s.awaitGone("sandbox/job", "secret/job-sandbox-token", husk)
		s.sh("try-0", "true")
	})
}

func TestAHusksRequestFollowsItsMemory(t *testing.T) {
	s := newSpace(t)
	s.apply(object("SandboxPool", "p", shellPool+", replicas: 0"), object("SandboxClaim", "c", "poolRef: {name: p}"))
	s.awaitReady("sandboxclaim/c")
	husk, request := "pod/"+s.field("sandboxclaim/c", ".status.husk"), ".spec.containers[0].resources.requests.memory"
	assert.Equal(t, "64Mi", s.field(husk, request), "a quarter of the guest's size")
	s.sh("c", "dd if=/dev/urandom of=/dev/shm/ballast bs=1M count=1 && for i in $(seq 100); do cp /dev/shm/ballast /dev/shm/$i; done")
	s.await(husk, request, "192Mi")
}

func TestTheManualsObjectsAreAccepted(t *testing.T) {
	s := newSpace(t)
	examples, err := manual.Read("../../docs/kubernetes.md")
	require.NoError(t, err)
	at := slices.IndexFunc(examples, func(e manual.Example) bool { return e.Language == "yaml" })
	output, err := s.try(examples[at].Code, "-n", s.name, "apply", "--dry-run=server", "--validate=strict", "-f", "-")
	require.NoError(t, err, output)
	assert.Contains(t, output, "sandboxfork.mitos.run/try created")
}

func TestTheAPIServerRefusesWhatCannotWork(t *testing.T) {
	s := newSpace(t)
	s.apply(object("SandboxClaim", "fixed", "poolRef: {name: none}"))
	for manifest, complaint := range map[string]string{
		object("SandboxTemplate", "t", ""):                                                  "exactly one of image and dockerfile",
		object("SandboxTemplate", "a.b", "image: shell"):                                    "DNS label",
		object("SandboxPool", "p", "replicas: 1"):                                           "exactly one of templateRef and template",
		object("SandboxPool", "p", shellPool+", autoscale: {minWarm: 3, maxWarm: 1}"):       "minWarm must not be over maxWarm",
		object("SandboxPool", "p", shellPool+", autoscale: {maxWarm: 1, cooldown: soon}"):   "cooldown",
		object("Sandbox", "s", "source: {}"):                                                "at least 1 propert",
		object("Sandbox", "s", "source: {poolRef: {name: p}}, replicas: 2"):                 "only to source.fromSandbox",
		object("Sandbox", "s", "source: {fromSandbox: {name: p}}, workspaceRef: {name: w}"): "its parent's",
		object("SandboxFork", "f", "sourceRef: {name: s}, replicas: 1000"):                  "less than or equal to 256",
		object("SandboxClaim", "fixed", "poolRef: {name: other}"):                           "cannot change",
	} {
		output, err := s.try(manifest, "-n", s.name, "apply", "-f", "-")
		assert.Error(t, err, manifest)
		assert.Contains(t, output, complaint)
	}
	s.await("sandboxclaim/fixed", reason, "NotFound")
	assert.Contains(t, s.field("sandboxclaim/fixed", message), `no pool "none"`)
}

func TestAPoolThatCannotServeSaysWhy(t *testing.T) {
	s := newSpace(t)
	s.apply(object("SandboxPool", "strict", "template: {image: shell}"), object("SandboxClaim", "c", "poolRef: {name: strict}"),
		object("SandboxPool", "file", "template: {image: /etc/mitos/tls/tls.key}, allowEmulation: true"),
		object("SandboxPool", "broken", `template: {image: shell, buildSteps: [{run: "echo no luck; false"}]}, allowEmulation: true`))
	s.await("sandboxpool/strict", reason, "NoCapacity")
	s.await("sandboxclaim/c", reason, "NoCapacity")
	_, err := s.Create(t.Context(), api.CreateRequest{Image: "shell"})
	assert.Contains(t, requireCode(t, api.CodeNoCapacity, err), "emulation is not allowed")
	s.await("sandboxpool/file", reason, "InvalidInput")
	s.await("sandboxpool/broken", reason, "BuildFailed")
	assert.Contains(t, s.field("sandboxtemplate/broken", message), "no luck")
	assert.Empty(t, s.kubectl("get", "pods", "-o", "name"))

	s.kubectl("patch", "sandboxpool/strict", "--type=merge", "-p", `{"spec": {"allowEmulation": true}}`)
	s.awaitReady("sandboxclaim/c")
	assert.Contains(t, s.kubectl("events", "--for", "sandboxclaim/c"), "NoCapacity")
}

func TestPoolsScaleAndSandboxesExpire(t *testing.T) {
	s := newSpace(t)
	s.apply(object("SandboxPool", "p", shellPool+", autoscale: {minWarm: 1, maxWarm: 2, targetSpare: 1, cooldown: 2s}"))
	s.awaitReady("sandboxpool/p")
	spares := s.kubectl("get", "pods", "-l", "mitos.run/husk", "-o", "name")
	s.apply(object("SandboxClaim", "brief", "poolRef: {name: p}, ttlSecondsAfterFinished: 0"))
	s.awaitReady("sandboxclaim/brief")
	assert.Contains(t, spares, s.field("sandboxclaim/brief", ".status.husk"), "a warm claim starts no pod")
	s.await("sandboxpool/p", ".status.ready", "2")

	s.apply(object("Sandbox", "twin", "source: {fromSandbox: {name: brief}}, replicas: 2, ttlSeconds: 3"))
	s.await("sandbox/twin", ".status.phase", "Terminated")
	s.await("sandbox/twin-1", ".status.phase", "Terminated")
	assert.Contains(t, s.field("sandbox/twin", message), "TTL")
	_, err := s.Sandbox("brief").SetTTL(t.Context(), 1)
	require.NoError(t, err)
	s.awaitGone("sandboxclaim/brief", "sandbox/brief")
	s.await("sandboxpool/p", ".status.ready", "1")
}

// serveMock starts an HTTP server that answers every request with text. It returns the server's address, which pods can reach.
func serveMock(t *testing.T, text string) string {
	t.Helper()
	listener, err := net.Listen("tcp", cluster.Address+":0")
	require.NoError(t, err)
	t.Cleanup(func() { listener.Close() })
	go func() {
		_ = http.Serve(listener, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, text) }))
	}()
	return listener.Addr().String()
}

// serveMockUDP answers each DNS query with "no such name", on a UDP port that is not DNS's own.
func serveMockUDP(t *testing.T) string {
	t.Helper()
	socket, err := net.ListenPacket("udp", cluster.Address+":0")
	require.NoError(t, err)
	t.Cleanup(func() { socket.Close() })
	go func() {
		message := make([]byte, 512)
		for n, from, err := socket.ReadFrom(message); err == nil; n, from, err = socket.ReadFrom(message) {
			message[2], message[3] = 0x81, 0x83
			_, _ = socket.WriteTo(message[:n], from)
		}
	}()
	return socket.LocalAddr().String()
}

func TestEgressNeedsNoHelpFromTheCNI(t *testing.T) {
	s, allowed, denied := newSpace(t), serveMock(t, "allowed"), serveMock(t, "denied")
	allowedUDP, deniedUDP := serveMockUDP(t), serveMockUDP(t)
	s.apply(object("SandboxPool", "p", shellPool+", replicas: 0"), object("SandboxClaim", "c", fmt.Sprintf("poolRef: {name: p}, network: {allow: [%q, %q]}", allowed, allowedUDP+"/udp")))
	s.await("sandboxclaim/c", reason, "Forbidden")
	s.cluster("label", "namespace", s.name, private)
	s.awaitReady("sandboxclaim/c")
	assert.Equal(t, "allowed", s.sh("c", "wget -qO- "+allowed))
	assert.Equal(t, "refused", s.sh("c", "wget -qO- "+denied+" || echo refused"))
	assert.Contains(t, s.run("mitos", "sandbox", "logs", "c"), "denied "+denied)
	assert.Contains(t, s.sh("c", "nslookup -type=a a.test "+allowedUDP+" 2>&1 || true"), "NXDOMAIN")
	assert.Contains(t, s.sh("c", "nslookup -type=a a.test "+deniedUDP+" 2>&1 || true"), "No route to host")

	// The pod itself cannot bypass the proxy either, as a VMM that had been taken over would try to.
	host, port, _ := strings.Cut(allowed, ":")
	output, err := s.try("", "-n", s.name, "exec", s.field("sandboxclaim/c", ".status.husk"), "--", "timeout", "3", "bash", "-c", "echo trying; : </dev/tcp/"+host+"/"+port)
	require.Error(t, err)
	assert.Contains(t, output, "trying")
}
