package e2e

import (
	"cmp"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/vmm/jail"
	"mitos.run/mitos/test/testbed"
)

// askByUDP is a command that sends a datagram to an address. It prints "Server: …" if that is answered, or else the error.
// nslookup is the shell pack's client for UDP. It runs in the background, because it goes on trying after an error.
func askByUDP(address string) string {
	return "{ nslookup -type=a b.test " + address + ":5353 2>&1 & } | head -n 1"
}

func (b *testSandbox) requireUDP(address string) {
	b.node.t.Helper()
	require.Contains(b.node.t, b.sh(askByUDP(address)), "Server:")
}

func (b *testSandbox) requireNoUDP(address string) {
	b.node.t.Helper()
	require.Contains(b.node.t, b.sh(askByUDP(address)), "No route to host")
}

// udpClient is a Python module. Its function ask sends a datagram, and says whether it came back.
const udpClient = `
import os, socket
socket.setdefaulttimeout(60)

def connect(host, port=7000):
    udp = socket.socket(type=socket.SOCK_DGRAM)
    udp.connect((host, port))
    return udp

def ask(udp, size=10):
    sent = os.urandom(size)
    try:
        udp.send(sent)
        return "echoed" if udp.recv(65535) == sent else "damaged"
    except OSError as error:
        return str(error.strerror).replace("No route to host", "denied")
`

func TestAgentUDPGoesOnlyWhereARuleAllows(t *testing.T) {
	inIsolatedNetwork(t, func(i *mockInternet) {
		b := newNode(t).createAllowing("python", "*", "a.test", "10.0.0.0/8", "127.0.0.1")
		b.write("client.py", udpClient)
		python := func(code string) string { return b.sh("python -Sc 'from client import *\n" + code + "'") }
		ask := func(hosts ...string) string {
			return python(`print(*(ask(connect(host)) for host in "` + strings.Join(hosts, " ") + `".split()))`)
		}
		require.Equal(t, "denied denied denied denied", ask("a.test", addressB, addressPrivate, "host.mitos.internal"))
		require.NotContains(t, i.log(), "datagram")
		for _, target := range []string{"a.test", addressB, addressPrivate, "127.0.0.1"} {
			assert.Contains(t, b.logs(), "--allow '"+target+":7000/udp'")
		}

		b.allow("*/udp", "0.0.0.0/1/udp", "198.51.100.0/24/udp", "169.0.0.0/8/udp", "!"+addressB)
		require.Equal(t, "echoed denied denied denied denied denied", ask("a.test", addressB, addressPrivate, addressLinkLocal, addressOfHost, "host.mitos.internal"))
		b.refused("curl -f http://a.test")
		require.NotRegexp(t, `connection|datagram (`+addressB+`|10\.|169\.|198\.|127\.)`, i.log())

		b.allow("a.test/udp", "10.0.0.0/8:7000/udp", "127.0.0.1:7000/udp")
		require.Equal(t, "echoed denied echoed echoed", ask("a.test", addressB, addressPrivate, "host.mitos.internal"))
		require.Equal(t, "{'echoed'} Connection refused denied", python(`udp = connect("a.test")
print({ask(udp, size) for size in [0, 1472, 1473, 2952, 65507]}, ask(connect("a.test", 7001)), ask(connect("`+addressPrivate+`", 7001)))`))
		require.Equal(t, "['"+addressPrivate+"', '192.0.0.1', '"+addressA+"']", python(`udp = socket.socket(type=socket.SOCK_DGRAM)
for host in ["a.test", "host.mitos.internal", "`+addressPrivate+`"]:
    udp.sendto(b"x", (host, 7000))
print(sorted(udp.recvfrom(1)[1][0] for _ in range(3)))`), "one socket gets each reply from the address that it sent to")

		b.write("open.py", `
from client import *
kept, removed = connect("a.test"), connect("host.mitos.internal")
print(ask(kept), ask(removed))
open("asked", "w")
input()
print(ask(kept), ask(removed))`)
		open := b.start("python -S open.py", true)
		b.awaitFile("asked")
		child := b.fork(1)[0]
		b.allow("a.test:7000/udp")
		output, _ := b.finish(open, "\n")
		assert.Equal(t, "echoed echoed\nechoed denied\n", output)
		output, _ = child.finish(open, "\n")
		assert.Equal(t, "echoed echoed\nechoed echoed\n", output, "a child's sockets go on working, under the child's own list")
	})
}

// A daemon without root cannot change the firewall of a VM that an earlier release started, so that VM gets UDP only by a resume.
func TestEngineUDPAfterAnUpgrade(t *testing.T) {
	earlier := cmp.Or(os.Getenv(earlierVariable), bed.Bin)
	if !jail.Privileged() {
		testbed.Skip(t, "the test needs root, to run one daemon with root and one without")
	}
	inIsolatedNetwork(t, func(*mockInternet) {
		upgrade := func(n *node, installed string) *testSandbox {
			n.Stop(syscall.SIGTERM)
			dropSnapshotsForEarlierRelease(t, n.Home)
			installPrograms(t, earlier, installed)
			n.start(n.Home)
			b := n.createAllowing("shell", "a.test")
			b.fetch("a.test")
			installPrograms(t, bed.Bin, installed)
			n.restart(syscall.SIGTERM)
			b.allow("a.test", addressB+"/udp")
			require.Equal(t, addressA+":80 ", b.fetch("a.test"))
			b.requireNoUDP(addressA)
			return b
		}
		state, installed := newHome(t), t.TempDir()
		installPrograms(t, bed.Bin, installed)
		b := upgrade(startNode(t, state, "", func() *exec.Cmd {
			cmd := bed.Daemon(state)
			cmd.Path = filepath.Join(installed, "forkd")
			return cmd
		}), installed)
		b.requireUDP(addressB)

		replaceTunDevice(t, 0o666)
		b = upgrade(newUnprivilegedNode(t))
		if strings.Contains(b.logs(), "pause and resume") {
			b.requireNoUDP(addressB)
			b.pause()
			b.resume()
		}
		b.requireUDP(addressB)
	})
}

func installPrograms(t *testing.T, from, to string) {
	output, err := exec.Command("cp", "--remove-destination", filepath.Join(from, "forkd"), filepath.Join(from, "mitos-agent"), to).CombinedOutput()
	require.NoError(t, err, "%s", output)
}
