// Package releasetest serves a stand-in for a Firecracker release, laid out as the official downloads are.
package releasetest

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/require"
)

// Mirror serves a release on loopback, and returns its URL. The release's programs only print their version.
// If tampered is set, the archive does not match its checksum.
func Mirror(t *testing.T, release string, tampered bool) string {
	suffix := "-" + release + "-x86_64"
	program := &fstest.MapFile{Data: []byte("#!/bin/sh\necho " + release), Mode: 0o755}
	var archive bytes.Buffer
	zipped := gzip.NewWriter(&archive)
	entries := tar.NewWriter(zipped)
	require.NoError(t, entries.AddFS(fstest.MapFS{
		"release" + suffix + "/firecracker" + suffix:            program,
		"release" + suffix + "/firecracker" + suffix + ".debug": {Data: []byte("symbols")},
		"release" + suffix + "/jailer" + suffix:                 program,
	}))
	require.NoError(t, entries.Close())
	require.NoError(t, zipped.Close())

	name := "firecracker" + suffix + ".tgz"
	checksum := fmt.Appendf(nil, "%x  %s\n", sha256.Sum256(archive.Bytes()), name)
	if tampered {
		archive.WriteByte(0)
	}
	server := httptest.NewServer(http.FileServerFS(fstest.MapFS{
		release + "/" + name: {Data: archive.Bytes()}, release + "/" + name + ".sha256.txt": {Data: checksum},
	}))
	t.Cleanup(server.Close)
	return server.URL
}
