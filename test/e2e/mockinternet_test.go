package e2e

// This file runs a test in an isolated network namespace, where mock servers stand in for the internet.

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/net/dns/dnsmessage"

	"mitos.run/mitos/internal/vmm/jail"
	"mitos.run/mitos/test/testbed"
)

const isolatedVariable = "MITOS_TEST_SEALED"

// The addresses of the mock servers. None is a real metadata address.
const (
	addressA, addressB = "203.0.113.1", "203.0.113.2"
	addressPrivate     = "10.1.2.3"
	addressLinkLocal   = "169.254.7.7"
	addressOfHost      = "198.51.100.7"
)

func isIsolatedChild() bool { return json.Unmarshal([]byte(os.Getenv(isolatedVariable)), &bed) == nil }

// inIsolatedNetwork runs the test again in a child process, and calls body there. The child has its own mount namespace,
// and its own network namespace with only loopback.
func inIsolatedNetwork(t *testing.T, body func(*mockInternet)) {
	t.Helper()
	if os.Getenv(isolatedVariable) != "" {
		body(newMockInternet(t))
		return
	}
	t.Parallel()
	if err := jail.CheckTap(); err != nil {
		testbed.Skip(t, "guests have no network here: %v", err)
	}
	described, err := json.Marshal(bed)
	require.NoError(t, err)
	cmd := exec.CommandContext(t.Context(), "/proc/self/exe", "-test.run=^"+t.Name()+"$", "-test.v", fmt.Sprint("-test.short=", testing.Short()))
	cmd.Env = append(os.Environ(), isolatedVariable+"="+string(described))
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWNS}
	if os.Geteuid() != 0 {
		cmd.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
		cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
		cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
	}
	output, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", output)
	require.Contains(t, string(output), "--- PASS: "+t.Name())
}

// mockInternet is everything that an isolated test can reach. It has a DNS resolver, and each address serves HTTP, HTTPS
// and, on port 7000, a protocol in which the server speaks first. UDP port 7000 echoes, and UDP port 5353 is the resolver again.
type mockInternet struct {
	t   *testing.T
	web *http.ServeMux
	// authority and key are the files of the mocks' certificate, which is valid for a.test and b.test but not for untrusted.test.
	authority, key string

	mu   sync.Mutex
	seen []string
}

func newMockInternet(t *testing.T) *mockInternet {
	interfaces, err := net.Interfaces()
	require.NoError(t, err)
	require.Len(t, interfaces, 1, "the namespace must have only loopback")
	dir := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(dir, "resolv.conf"), []byte("nameserver 127.0.0.1\n"), 0o644))
	require.NoError(t, syscall.Mount("", "/", "", syscall.MS_REC|syscall.MS_PRIVATE, ""))
	if _, err := os.Stat("/etc/resolv.conf"); err == nil {
		require.NoError(t, syscall.Mount(filepath.Join(dir, "resolv.conf"), "/etc/resolv.conf", "", syscall.MS_BIND, ""))
	}
	require.NoError(t, os.WriteFile(filepath.Join(dir, "ip"), []byte(busybox(t)), 0o700))
	ip := func(line string) {
		output, err := exec.Command(filepath.Join(dir, "ip"), strings.Fields(line)...).CombinedOutput()
		require.NoError(t, err, "%s", output)
	}
	ip("link set lo up")
	ip("address add " + addressOfHost + "/32 dev lo")
	// These addresses are routed to loopback but not assigned to it, so that they do not count as the host's own.
	for _, address := range []string{addressA, addressB, addressPrivate, addressLinkLocal} {
		ip("route add local " + address + " dev lo")
	}

	i := &mockInternet{t: t, web: http.NewServeMux()}
	i.authority, i.key = writeCertificate(t, dir, "a.test", "b.test")
	t.Setenv("SSL_CERT_FILE", i.authority)
	t.Setenv("HTTPS_PROXY", "")
	t.Setenv("https_proxy", "")
	i.web.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		i.note("request " + r.Host + " " + r.Header.Get("Authorization"))
		w.Header().Set("Echo", r.Header.Get("Authorization"))
		fmt.Fprintf(w, "%s %s", r.Context().Value(http.LocalAddrContextKey), r.Header.Get("Authorization"))
	})
	server := &http.Server{Handler: i.web, ErrorLog: log.New(io.Discard, "", 0)}
	pair, err := tls.LoadX509KeyPair(i.authority, i.key)
	require.NoError(t, err)
	go server.Serve(i.listen(80))                                                                       //nolint:errcheck // it ends with the process
	go server.Serve(tls.NewListener(i.listen(443), &tls.Config{Certificates: []tls.Certificate{pair}})) //nolint:errcheck // it ends with the process
	go greet(i.listen(7000))
	for _, address := range []string{addressA, addressB, addressPrivate, addressLinkLocal, addressOfHost, "127.0.0.1"} {
		go i.echo(i.listenUDP(address + ":7000"))
		go i.resolve(i.listenUDP(address + ":5353"))
	}
	go i.resolve(i.listenUDP("127.0.0.1:53"))
	return i
}

// writeCertificate writes a self-signed certificate for 127.0.0.1 and the given names.
func writeCertificate(t *testing.T, dir string, names ...string) (certificateFile, keyFile string) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(t, err)
	self := &x509.Certificate{DNSNames: names, IPAddresses: []net.IP{{127, 0, 0, 1}}, NotAfter: time.Now().Add(24 * time.Hour), IsCA: true, BasicConstraintsValid: true}
	self.Subject.CommonName = rand.Text()
	certificate, err := x509.CreateCertificate(rand.Reader, self, self, key.Public(), key)
	require.NoError(t, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	require.NoError(t, err)
	certificateFile, keyFile = filepath.Join(dir, "cert.pem"), filepath.Join(dir, "key.pem")
	require.NoError(t, os.WriteFile(certificateFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}), 0o644))
	require.NoError(t, os.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}), 0o600))
	return certificateFile, keyFile
}

func (i *mockInternet) note(event string) {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.seen = append(i.seen, event)
}

// log returns every query, connection, datagram and request so far, one per line.
func (i *mockInternet) log() string {
	i.mu.Lock()
	defer i.mu.Unlock()
	return strings.Join(i.seen, "\n") + "\n"
}

// loggingListener logs each connection that it accepts.
type loggingListener struct {
	net.Listener
	*mockInternet
}

func (n loggingListener) Accept() (net.Conn, error) {
	conn, err := n.Listener.Accept()
	if err == nil {
		n.note("connection " + conn.LocalAddr().String())
	}
	return conn, err
}

func (i *mockInternet) listen(port int) net.Listener {
	listener, err := net.Listen("tcp4", fmt.Sprint(":", port))
	require.NoError(i.t, err)
	return loggingListener{listener, i}
}

func (i *mockInternet) listenUDP(address string) net.PacketConn {
	socket, err := net.ListenPacket("udp4", address)
	require.NoError(i.t, err)
	return socket
}

func greet(listener net.Listener) {
	for {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		go func() {
			defer conn.Close()
			fmt.Fprintln(conn, "hello from", conn.LocalAddr())
			_, _ = io.Copy(conn, conn)
		}()
	}
}

func (i *mockInternet) echo(socket net.PacketConn) {
	for buffer := make([]byte, 1<<16); ; {
		n, from, err := socket.ReadFrom(buffer)
		if err != nil {
			return
		}
		i.note("datagram " + socket.LocalAddr().String())
		_, _ = socket.WriteTo(buffer[:n], from)
	}
}

func (i *mockInternet) resolve(socket net.PacketConn) {
	hosts := map[string]string{
		"a": addressA, "untrusted": addressA, "b": addressB, "private": addressPrivate, "link": addressLinkLocal, "host": addressOfHost, "loop": "127.0.0.1",
	}
	for buffer := make([]byte, 1500); ; {
		n, from, err := socket.ReadFrom(buffer)
		var message dnsmessage.Message
		if err != nil || message.Unpack(buffer[:n]) != nil {
			return
		}
		question := message.Questions[0]
		i.note("query " + question.Name.String())
		labels := strings.Split("."+question.Name.String(), ".")
		message.Response, message.RecursionAvailable, message.Additionals = true, true, nil
		if address := hosts[labels[len(labels)-3]]; address == "" {
			message.RCode = dnsmessage.RCodeNameError
		} else if question.Type == dnsmessage.TypeA {
			message.Answers = []dnsmessage.Resource{{
				Header: dnsmessage.ResourceHeader{Name: question.Name, Class: dnsmessage.ClassINET}, Body: &dnsmessage.AResource{A: netip.MustParseAddr(address).As4()},
			}}
		}
		reply, _ := message.Pack()
		_, _ = socket.WriteTo(reply, from)
	}
}
