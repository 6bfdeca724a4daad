// Package formats holds a sample of each stored format from each release, and tests that the current code opens them all.
// docs/formats.md describes the formats.
package formats

import (
	"bytes"
	"embed"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

//go:embed testdata
var testdata embed.FS

// Each runs a test on every release's samples.
func Each(t *testing.T, test func(t *testing.T, release fs.FS)) {
	t.Helper()
	releases, err := testdata.ReadDir("testdata")
	require.NoError(t, err)
	require.NotEmpty(t, releases)
	for _, release := range releases {
		files, err := fs.Sub(testdata, "testdata/"+release.Name())
		require.NoError(t, err)
		t.Run(release.Name(), func(t *testing.T) { test(t, files) })
	}
}

// Read returns one sample.
func Read(t *testing.T, release fs.FS, name string) []byte {
	t.Helper()
	content, err := fs.ReadFile(release, name)
	require.NoError(t, err)
	return content
}

// Unpack extracts the sample NAME.tar.gz into dir, keeping its holes, links, modes and times. It returns dir.
func Unpack(t *testing.T, release fs.FS, name, dir string) string {
	t.Helper()
	cmd := exec.Command("tar", "--no-same-owner", "-xzpf", "-", "-C", dir)
	cmd.Stdin = bytes.NewReader(Read(t, release, name+".tar.gz"))
	output, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", output)
	return dir
}

// ServeRegistry serves a release's pushed template on loopback, and returns its reference.
func ServeRegistry(t *testing.T, release fs.FS) string {
	dir := Unpack(t, release, "registry", t.TempDir())
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/v2/" {
			http.ServeFile(w, r, filepath.Join(dir, strings.TrimPrefix(path.Base(r.URL.Path), "sha256:")))
		}
	}))
	t.Cleanup(server.Close)
	return server.Listener.Addr().String() + "/" + Name + ":" + Tag
}
