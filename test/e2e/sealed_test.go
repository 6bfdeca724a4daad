package e2e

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

const sealedVariable = "MITOS_TEST_SEALED"

// Where the mocks are. None is a real metadata address.
const (
	addressA, addressB = "203.0.113.1", "203.0.113.2"
	addressPrivate     = "10.1.2.3"
	addressLinkLocal   = "169.254.7.7"
	addressOfHost      = "198.51.100.7"
)

func inSealedNetwork() bool { return json.Unmarshal([]byte(os.Getenv(sealedVariable)), &bed) == nil }

// sealed runs a test again in a network namespace of its own, which has loopback and nothing else. There it calls body.
func sealed(t *testing.T, body func(*internet)) {
	t.Helper()
	if os.Getenv(sealedVariable) != "" {
		body(newInternet(t))
		return
	}
	t.Parallel()
	if err := jail.CheckTap(); err != nil {
		testbed.Skip(t, "guests have no network here: %v", err)
	}
	described, err := json.Marshal(bed)
	require.NoError(t, err)
	cmd := exec.CommandContext(t.Context(), "/proc/self/exe", "-test.run=^"+t.Name()+"$", "-test.v", fmt.Sprint("-test.short=", testing.Short()))
	cmd.Env = append(os.Environ(), sealedVariable+"="+string(described))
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

// internet is all that a sealed test can reach: a resolver, and on each address HTTP, HTTPS and a service on port 7000 that speaks first.
type internet struct {
	t   *testing.T
	web *http.ServeMux
	// authority is the file of the certificate that the mocks present, for every name but untrusted.test.
	authority, key string

	mu   sync.Mutex
	seen []string
}

func newInternet(t *testing.T) *internet {
	interfaces, err := net.Interfaces()
	require.NoError(t, err)
	require.Len(t, interfaces, 1, "the namespace must be sealed")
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
	// Routed and not assigned, so that they are not the host's own.
	for _, address := range []string{addressA, addressB, addressPrivate, addressLinkLocal} {
		ip("route add local " + address + " dev lo")
	}

	i := &internet{t: t, web: http.NewServeMux()}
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
	go server.Serve(tls.NewListener(i.listen(443), &tls.Config{Certificates: []tls.Certificate{pair}})) //nolint:errcheck // likewise
	go greet(i.listen(7000))
	resolver, err := net.ListenPacket("udp4", "127.0.0.1:53")
	require.NoError(t, err)
	go i.resolve(resolver)
	return i
}

// writeCertificate makes one that signs itself, for loopback and these names.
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

func (i *internet) note(event string) {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.seen = append(i.seen, event)
}

// log returns every query, connection and request so far, one a line.
func (i *internet) log() string {
	i.mu.Lock()
	defer i.mu.Unlock()
	return strings.Join(i.seen, "\n") + "\n"
}

type noting struct {
	net.Listener
	*internet
}

func (n noting) Accept() (net.Conn, error) {
	conn, err := n.Listener.Accept()
	if err == nil {
		n.note("connection " + conn.LocalAddr().String())
	}
	return conn, err
}

func (i *internet) listen(port int) net.Listener {
	listener, err := net.Listen("tcp4", fmt.Sprint(":", port))
	require.NoError(i.t, err)
	return noting{listener, i}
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

func (i *internet) resolve(socket net.PacketConn) {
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
