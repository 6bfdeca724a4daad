package image

import (
	"archive/tar"
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/util/bounded"
	"mitos.run/mitos/test/fuzztest"
)

// headerOf returns one tar header, without the marker that ends an archive.
func headerOf(t *testing.T, header tar.Header) string {
	var packed bytes.Buffer
	require.NoError(t, tar.NewWriter(&packed).WriteHeader(&header))
	return packed.String()
}

// Each case feeds an endless layer to a flattener that is just below one of its limits.
func TestReadingALayerStopsAtEachLimit(t *testing.T) {
	const room = 1 << 20
	long := strings.Repeat("a", maxPath)
	for want, c := range map[string]struct {
		unit  tar.Header
		spend func(*flattener)
	}{
		"larger than 64 GiB":     {tar.Header{Name: "a", Size: maxBytes + 1}, func(*flattener) {}},
		"name is too long":       {tar.Header{Name: strings.Repeat("../", 2000) + "a"}, func(*flattener) {}},
		"more than 2000000":      {tar.Header{Name: "a"}, func(f *flattener) { f.entries = maxEntries - 100 }},
		"512 MiB of names":       {tar.Header{Typeflag: tar.TypeSymlink, Name: "a", Linkname: long}, func(f *flattener) { f.text = maxText - room }},
		"unpack to over 128 GiB": {tar.Header{Name: ".wh.a"}, func(f *flattener) { f.unpacked = maxUnpacked - room }},
	} {
		f, source := &flattener{tree: newTree()}, &fuzztest.Flood{Unit: headerOf(t, c.unit)}
		c.spend(f)
		fuzztest.Within(t, 16*room, func() { require.ErrorContains(t, f.addLayer(t.Context(), streamOf(source)), want) })
		require.Less(t, source.Taken, 2*room, want)
	}
}

func TestAHugeWindowIsNotAllocated(t *testing.T) {
	const windowOf256MiB = "\x28\xb5\x2f\xfd\x00\x90"
	fuzztest.Within(t, 1<<20, func() {
		r, err := Decompress(strings.NewReader(windowOf256MiB + "\x09\x00\x00a"))
		require.NoError(t, err)
		_, err = io.ReadAll(r)
		require.ErrorContains(t, err, "window size exceeded")
	})
}

func TestOversizedRegistryDocumentsAreRefused(t *testing.T) {
	const config = `{"schemaVersion":2,"config":{"size":%d,"digest":"sha256:%064d"}`
	for want, manifest := range map[string]string{
		"over 16 MiB":        fmt.Sprintf(config, maxConfig+1, 0) + "}",
		"has no size":        fmt.Sprintf(config, -1, 0) + "}",
		"over 250000 values": fmt.Sprintf(config, 1, 0) + `,"layers":[` + strings.Repeat("{},", bounded.MaxValues) + "{}]}",
	} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			assert.NotContains(t, r.URL.Path, "/blobs/")
			w.Header().Set("Content-Type", "application/vnd.oci.image.manifest.v1+json")
			_, _ = io.WriteString(w, manifest)
		}))
		source, err := Registries{}.Source(server.Listener.Addr().String() + "/image")
		require.NoError(t, err)
		_, err = source.Open(t.Context(), "")
		server.Close()
		require.ErrorContains(t, err, want)
	}
}
