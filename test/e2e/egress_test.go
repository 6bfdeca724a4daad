package e2e

import (
	"archive/zip"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/vmm/jail"
)

func (n *node) createAllowing(image string, rules ...string) *testSandbox {
	n.t.Helper()
	return n.create(api.CreateRequest{Image: image, Network: api.Network{Allow: rules}})
}

func (b *testSandbox) fetch(target string) string {
	b.node.t.Helper()
	return b.sh("wget -qO- http://" + target)
}

// refused runs a shell command that must fail without timing out, and returns its output.
func (b *testSandbox) refused(line string) string {
	b.node.t.Helper()
	result := b.exec(api.ExecRequest{Command: line})
	require.NotZero(b.node.t, result.ExitCode, "%s: %s", line, result.Stdout)
	require.False(b.node.t, result.TimedOut, line)
	return result.Stdout + result.Stderr
}

func (b *testSandbox) allow(rules ...string) {
	b.node.t.Helper()
	_, err := b.api().SetNetwork(b.node.t.Context(), rules...)
	require.NoError(b.node.t, err)
}

func (b *testSandbox) logs() string {
	b.node.t.Helper()
	var logs strings.Builder
	require.NoError(b.node.t, b.api().Logs(b.node.t.Context(), &logs))
	return logs.String()
}

func TestEgressFollowsASandboxThroughItsLife(t *testing.T) {
	inIsolatedNetwork(t, func(i *mockInternet) {
		n := newNode(t)
		b := n.shell()
		b.refused("wget -qO- http://a.test")
		b.refused("wget -qO- http://" + addressA)
		b.requireNoUDP(addressA)
		require.Equal(t, "\n", i.log())
		assert.Contains(t, b.logs(), fmt.Sprintf("mitos sandbox network %s --allow 'a.test'", b.ID))
		assert.Contains(t, b.logs(), "--allow '"+addressA+":80'")
		assert.Contains(t, b.logs(), "--allow '"+addressA+":5353/udp'")

		b.allow("a.test", "a.test:5353/udp")
		const fromA = addressA + ":80 "
		require.Equal(t, fromA, b.fetch("a.test"))
		child := b.fork(1)[0]
		require.Equal(t, fromA, child.fetch("a.test"))
		require.Equal(t, "hello from "+addressA+":7000", child.sh("nc "+addressA+" 7000 < /dev/null"), "the child can reach an address that its parent looked up")
		child.requireUDP(addressA)
		n.restart(syscall.SIGKILL)
		b.requireUDP(addressA)
		require.Equal(t, fromA, b.fetch("a.test"))
		b.pause()
		b.resume()
		b.requireUDP(addressA)

		open := b.start("nc a.test 7000 > greeting", true)
		b.sh("until grep -q hello greeting; do sleep 0.1; done")
		b.allow()
		b.finish(open, "")
		b.refused("wget -qO- http://a.test")
		b.requireNoUDP(addressA)
		require.Equal(t, fromA, child.fetch("a.test"))
	})
}

func TestAgentAllowingANameAllowsNothingElse(t *testing.T) {
	inIsolatedNetwork(t, func(i *mockInternet) {
		b := newNode(t).createAllowing("python", "a.test")
		b.write("probe.py", `
import socket
socket.setdefaulttimeout(30)
query = b"\0\1\1\0\0\1\0\0\0\0\0\0\1x\1b\4test\0\0\x10\0\1"
for resolver in ["192.0.0.1", "`+addressA+`"]:
    udp, tcp = socket.socket(type=socket.SOCK_DGRAM), socket.create_connection((resolver, 53))
    udp.sendto(query, (resolver, 53))
    tcp.send(bytes([0, len(query)]) + query)
    print(udp.recv(512)[3] & 15, tcp.recv(512)[5] & 15)
udp.connect(("`+addressA+`", 7000))
udp.send(b"x")
try:
    udp.recv(1)
except OSError as error:
    print(error.strerror)`)
		require.Equal(t, "3 3\n3 3\nNo route to host", b.sh("python probe.py"))
		b.refused("getent hosts x.b.test")

		for _, port := range []string{"80", "7000"} {
			b.refused("curl -f http://" + addressB + ":" + port)
		}
		b.refused("curl -k https://" + addressB)
		require.Equal(t, addressA+":80 ", b.sh("curl -sf -H 'Host: a.test' http://"+addressB))
		require.Equal(t, addressA+":443 ", b.sh("curl -sk --resolve a.test:443:"+addressB+" https://a.test"))

		// Other sites at the allowed address are blocked too.
		b.refused("curl -k --resolve b.test:443:" + addressA + " https://b.test")
		require.Equal(t, "200 403 ", b.sh(`curl -so /dev/null -w '%{http_code} ' a.test --next -so /dev/null -w '%{http_code} ' -H 'Host: b.test' a.test`))
		b.write("alert.py", `
import socket, ssl
for port in [443, 7000]:
    raw = socket.create_connection(("a.test", port))
    raw.send(bytes.fromhex("1503010002015a"))
    try:
        ssl._create_unverified_context().wrap_socket(raw, server_hostname="hidden.b.test")
    except OSError:
        pass`)
		b.sh("python alert.py")
		eventually(t, func(c *assert.CollectT) { assert.Regexp(c, `(?s)hidden.b.test:443.*hidden.b.test:7000`, b.logs()) })
		b.refused("curl -k --resolve b.test:7000:" + addressA + " https://b.test:7000")
		eventually(t, func(c *assert.CollectT) { assert.Contains(c, b.logs(), "denied b.test:7000") })

		require.Contains(t, i.log(), "query a.test")
		require.NotRegexp(t, `b\.test|`+addressB, i.log())
	})
}

func TestAgentPrivateAddressesMustBeNamed(t *testing.T) {
	inIsolatedNetwork(t, func(i *mockInternet) {
		b := newNode(t).createAllowing("shell", "*", "0.0.0.0/0", "169.0.0.0/8")
		require.Equal(t, addressB+":80 ", b.fetch("b.test"))
		for _, target := range []string{"private.test", "link.test", "host.test", "loop.test", "host.mitos.internal", addressPrivate, addressLinkLocal, addressOfHost} {
			b.refused("wget -qO- http://" + target)
			b.refused("nc " + target + " 7000 < /dev/null | grep hello")
		}
		b.refused("wget -qO- --header 'Host: link.test' http://" + addressPrivate)
		require.NotRegexp(t, `connection (10|169|198|127)\.`, i.log())
		assert.Contains(t, b.logs(), "always blocked.\n")
		assert.Contains(t, b.logs(), "--allow '"+addressPrivate+"'")

		b.allow("private.test", "10.0.0.0/8:80", "127.0.0.1:80", addressOfHost)
		for target, want := range map[string]string{"private.test": addressPrivate, "host.mitos.internal": "127.0.0.1", addressOfHost: addressOfHost} {
			require.Equal(t, want+":80 ", b.fetch(target))
		}
		b.refused("nc host.mitos.internal 7000 < /dev/null | grep hello")
	})
}

func TestAgentPipInstall(t *testing.T) {
	inIsolatedNetwork(t, func(i *mockInternet) {
		const wheel = "marker-1-py3-none-any.whl"
		i.web.HandleFunc("/simple/marker/", func(w http.ResponseWriter, _ *http.Request) {
			fmt.Fprintf(w, `<!DOCTYPE html><a href="/%s">%[1]s</a>`, wheel)
		})
		i.web.HandleFunc("/"+wheel, func(w http.ResponseWriter, _ *http.Request) {
			archive := zip.NewWriter(w)
			defer archive.Close()
			for name, content := range map[string]string{
				"marker.py": "print('installed')", "marker-1.dist-info/METADATA": "Metadata-Version: 2.1\nName: marker\nVersion: 1\n",
				"marker-1.dist-info/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n", "marker-1.dist-info/RECORD": "marker.py,,",
			} {
				file, _ := archive.Create(name)
				fmt.Fprintln(file, content)
			}
		})
		b := newNode(t, "--preset", "pypi=a.test").createAllowing("python", "pypi")
		authority, err := os.ReadFile(i.authority)
		require.NoError(t, err)
		b.write("ca.pem", string(authority))
		require.Contains(t, b.refused("pip install --retries 1 --cert ca.pem -i https://b.test/simple marker"), "Name or service not known")
		require.Equal(t, "installed", b.sh("pip install -q --cert ca.pem -i https://a.test/simple marker && python -m marker"))
		require.NotContains(t, i.log(), "b.test")
	})
}

func TestImageBuildsReachWhatIsPublic(t *testing.T) {
	inIsolatedNetwork(t, func(*mockInternet) {
		withCeiling := func(ceiling string) *node {
			state := newHome(t)
			return startNode(t, state, "", func() *exec.Cmd {
				cmd := bed.Daemon(state)
				cmd.Env = append(cmd.Env, "MITOS_BUILD_ALLOW="+ceiling)
				return cmd
			})
		}
		build := func(n *node, network api.TemplateNetwork, steps ...string) error {
			_, err := n.BuildTemplate(t.Context(), api.TemplateRequest{Name: "app", TemplateSpec: api.TemplateSpec{Image: "shell", Init: steps, Network: network}})
			return err
		}
		n := withCeiling("")
		require.NoError(t, build(n, api.TemplateNetwork{Allow: []string{"a.test"}}, "wget -q -O page b.test", "! wget -q private.test"))
		b := n.create(api.CreateRequest{Template: "app", Network: api.Network{Allow: []string{"untrusted.test"}}})
		require.Equal(t, addressB+":80 ", b.sh("cat page"))
		b.fetch("a.test")
		b.fetch("untrusted.test")
		b.refused("wget -qO- b.test")

		require.Contains(t, requireCode(t, api.CodeBuildFailed, build(n, api.TemplateNetwork{BuildAllow: []string{}}, "wget -q b.test")).Cause, "denied b.test")
		everything := api.TemplateNetwork{BuildAllow: []string{"*", "*/udp"}}
		belowCeiling := "wget -qO- a.test && " + askByUDP(addressA) + " | grep Server && " + askByUDP(addressB) + " | grep 'No route'"
		failure := requireCode(t, api.CodeBuildFailed, build(withCeiling("a.test,a.test/udp"), everything, belowCeiling, "wget -qO- b.test"))
		require.EqualValues(t, 1, failure.Context["index"])
	})
}

// replaceTunDevice gives an isolated test its own /dev/net/tun, with the given permissions.
func replaceTunDevice(t *testing.T, mode os.FileMode) {
	require.NoError(t, syscall.Mount("tmpfs", "/dev/net", "tmpfs", 0, "mode=755"))
	require.NoError(t, unix.Mknod("/dev/net/tun", unix.S_IFCHR, int(unix.Mkdev(10, 200))))
	require.NoError(t, os.Chmod("/dev/net/tun", mode))
}

func TestEngineEgressWithoutRoot(t *testing.T) {
	inIsolatedNetwork(t, func(*mockInternet) {
		if !jail.Privileged() {
			return // the tests are not running as root, so every other test covers this
		}
		replaceTunDevice(t, 0o600)
		n, _ := newUnprivilegedNode(t)
		b := n.createAllowing("shell", "a.test")
		b.refused("wget -qO- a.test")
		require.Contains(t, b.logs(), "has no network: open /dev/net/tun: permission denied")

		replaceTunDevice(t, 0o666)
		n, _ = newUnprivilegedNode(t)
		b = n.createAllowing("shell", "a.test", "a.test:5353/udp")
		b.fetch("a.test")
		n.restart(syscall.SIGKILL)
		for _, b := range slices.Concat([]*testSandbox{b}, b.fork(1)) {
			require.Equal(t, addressA+":80 ", b.fetch("a.test"))
			b.refused("wget -qO- " + addressB)
			b.requireUDP(addressA)
			b.requireNoUDP(addressB)
		}
	})
}

func TestCLINetworkAndSecrets(t *testing.T) {
	inIsolatedNetwork(t, func(*mockInternet) {
		term := newTerminal(t)
		require.Contains(t, term.try("run", "--image", "shell", "wget -qO- a.test").stderr, "--allow 'a.test'")
		require.Equal(t, addressA+":80 ", term.mitos("run", "--image", "shell", "--allow", "a.test", "wget -qO- a.test"))

		term.env = []string{"HELD=held-value", "BOUND=bound-value"}
		term.save("token", "\ufefffile-value\r\n")
		id := term.mitos("sandbox", "create", "--image", "shell", "--secret", "HELD", "--secret", "BOUND@b.test", "--secret-file", "FILE=token")
		require.Regexp(t, `^held-value file-value\. mitos-placeholder-\w+$`, term.mitos("sandbox", "exec", id, "echo $HELD $FILE. $BOUND"))
		term.try("sandbox", "fork", id).requireFailure(t, api.CodeSecretInheritanceDenied, "--allow-secret-inheritance")
		term.mitos("sandbox", "fork", id, "--allow-secret-inheritance")
		misused := term.try("run", "--secret", "HELD=held-value", "true")
		misused.requireFailure(t, api.CodeInvalidInput, "--secret-file")
		require.NotContains(t, misused.stderr, "held-value")

		require.Equal(t, "b.test\na.test\ngithub", term.mitos("sandbox", "network", id, "--allow", "a.test,github"))
		require.Equal(t, "b.test\ngithub", term.mitos("sandbox", "network", id, "--remove", "a.test"))
		term.try("sandbox", "network", id, "--allow", "https://a.test").requireFailure(t, api.CodeInvalidInput, "URL")
		require.Empty(t, term.mitos("sandbox", "network", id, "--remove-all"))
	})
}
