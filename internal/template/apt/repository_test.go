package apt

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
)

const testSuite, password = "stable", "hunter2"

// repository is a real apt repository, signed with its own key. Its only package, "marker", holds the file /origin.
type repository struct {
	dir string
	// url serves the repository to anyone. lockedURL serves it only to the user "me" with the password.
	url, lockedURL string
	// binaryKey and armouredKey are the paths of the public key, in its two encodings.
	binaryKey, armouredKey string
	// listReads counts the times that lockedURL has served the package list, which apt asks for only if it trusts the signature.
	listReads *atomic.Int32
}

func newRepository(t *testing.T, origin, version string) repository {
	t.Helper()
	for _, program := range []string{"apt-get", "gpg", "gpgconf"} {
		need(t, program)
	}
	dir := openFolder(t)
	shell := func(script string) {
		cmd := exec.Command("sh", "-ec", script)
		cmd.Dir, cmd.Env = dir, append(os.Environ(), "GNUPGHOME="+dir+"/gpg")
		output, err := cmd.CombinedOutput()
		require.NoError(t, err, "%s", output)
	}
	control := fmt.Sprintf("Package: marker\nVersion: %s\nArchitecture: amd64\nMaintainer: nobody\nDescription: a marker\n", version)
	write(t, dir+"/marker/DEBIAN/control", control)
	write(t, dir+"/marker/origin", origin)
	shell("dpkg-deb --root-owner-group -Zgzip --build marker marker.deb")
	deb := read(t, dir+"/marker.deb")
	packages := fmt.Sprintf("%sFilename: marker.deb\nSize: %d\nSHA256: %x\n", control, len(deb), sha256.Sum256([]byte(deb)))
	write(t, dir+"/dists/stable/main/binary-amd64/Packages", packages)
	write(t, dir+"/release", fmt.Sprintf("Origin: %s\nSuite: stable\nDate: Sat, 01 Jan 2000 00:00:00 UTC\nArchitectures: amd64\nComponents: main\n"+
		"SHA256:\n %x %d main/binary-amd64/Packages\n", origin, sha256.Sum256([]byte(packages)), len(packages)))
	shell(`mkdir -m 700 gpg; trap 'gpgconf --kill gpg-agent' EXIT
		gpg --batch --passphrase '' --quick-generate-key test ed25519 sign never
		gpg --clearsign --output dists/stable/InRelease release
		gpg --export > key.gpg; gpg --export --armor > key.asc`)

	files := http.FileServer(http.Dir(dir))
	open := httptest.NewServer(files)
	t.Cleanup(open.Close)
	var listReads atomic.Int32
	locked := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, given, _ := r.BasicAuth(); given != password {
			http.Error(w, "who are you?", http.StatusUnauthorized)
			return
		}
		if strings.HasSuffix(r.URL.Path, "/Packages") {
			listReads.Add(1)
		}
		files.ServeHTTP(w, r)
	}))
	t.Cleanup(locked.Close)
	return repository{dir, open.URL, locked.URL, dir + "/key.gpg", dir + "/key.asc", &listReads}
}

// inlineKey returns the key as the value of a deb822 field.
func (r repository) inlineKey(t *testing.T) string {
	return strings.ReplaceAll("\n"+strings.ReplaceAll(strings.TrimSpace(read(t, r.armouredKey)), "\n\n", "\n.\n"), "\n", "\n ")
}

// useHost gives apt a root of its own, whose /etc/apt holds these files and no key. It returns that root.
func useHost(t *testing.T, files map[string]string) string {
	t.Helper()
	need(t, "apt-get")
	root := openFolder(t)
	for _, name := range []string{"var/lib/dpkg/status", "var/lib/apt/lists/partial/.keep", "var/cache/apt/archives/partial/.keep", "etc/apt/trusted.gpg.d/.keep"} {
		write(t, filepath.Join(root, name), "")
	}
	for name, content := range files {
		write(t, filepath.Join(root, "etc/apt", name), content)
	}
	write(t, root+"/apt.conf", fmt.Sprintf("Dir %q;\nAPT::Sandbox::User \"root\";\nAcquire::http::Proxy \"DIRECT\";\n", root))
	t.Setenv("APT_CONFIG", root+"/apt.conf")
	return root
}

// need skips the test if a program is missing. It cannot use testbed.Skip, because testbed imports this package.
func need(t *testing.T, program string) {
	t.Helper()
	if _, err := exec.LookPath(program); err != nil {
		require.Empty(t, os.Getenv("CI"), "%s is not installed", program)
		fmt.Fprintf(os.Stderr, "SKIPPED %s: %s is not installed\n", t.Name(), program)
		t.SkipNow()
	}
}

// openFolder returns a temporary folder that apt's own user can read.
func openFolder(t *testing.T) string {
	dir, err := os.MkdirTemp("", "apt-")
	require.NoError(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	require.NoError(t, os.Chmod(dir, 0o755))
	return dir
}

func write(t *testing.T, path, content string) {
	t.Helper()
	require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o755))
	require.NoError(t, os.WriteFile(path, []byte(content), 0o644))
}

func read(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	require.NoError(t, err)
	return string(content)
}
