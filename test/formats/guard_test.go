package formats

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/storage/store"
)

// released holds the digest of each release's SHA256SUMS. A line is added for each new release, and existing lines never change.
var released = map[string]string{
	"0.1.0": "d4acfd8dcf6f8c0faccfbf51ffab485679f675d85c4f2e7aed727195c98dd2c5",
	"0.2.0": "f31b34f9f78d5615d016bc8f972170547abba4934a61f0b5b3bcf444d36d8a87",
}

// sampleOf maps each constant that gives a format's version to the sample that is written in that format.
// A constant is named by its package without the folders above it, so that moving a package changes nothing here.
var sampleOf = map[string]string{
	"client.CredentialsVersion":  "credentials.json",
	"audit.lineVersion":          "audit.jsonl",
	"diskstore.imageFile":        "disk-store.tar.gz",
	"checkpoint.recordVersion":   "records/checkpoint.json",
	"pool.recordVersion":         "records/pool.json",
	"registry.recordVersion":     "records/sandbox.json",
	"filetree.listingVersion":    "home.tar.gz",
	"protocol.Version":           "agent-frames.bin",
	"guestfiles.manifestVersion": "guest-files.tar.gz",
	"home.layoutVersion":         "home.tar.gz",
	"kernel.recordVersion":       "records/kernel.json",
	"keys.recordVersion":         "records/key.json",
	"kms.purpose":                "encrypted-store.tar.gz",
	"kms.recordVersion":          "encrypted-store.tar.gz",
	"secret.stanzaType":          "encrypted-snapshot.tar.gz",
	"snapshot.Version":           "records/snapshot.json",
	"store.Version":              "store.tar.gz",
	"store.sealVersion":          "encrypted-store.tar.gz",
	"template.recordVersion":     "records/template.json",
	"transfer.configType":        "registry.tar.gz",
	"transfer.manifestType":      "registry.tar.gz",
	"transfer.packType":          "registry.tar.gz",
	"transfer.tableType":         "registry.tar.gz",
	"firecracker.machineVersion": "records/firecracker.json",
	"process.groupVersion":       "records/cgroup.json",
	"process.identityVersion":    "records/process.json",
	"qemu.machineVersion":        "records/qemu.json",
	"workspace.recordVersion":    "records/workspace.json",
}

// renamed maps the name that a constant has in a release's versions.txt to its name in sampleOf, where the two differ.
var renamed = map[string]string{
	"engine.checkpointVersion": "checkpoint.recordVersion",
	"engine.poolVersion":       "pool.recordVersion",
	"engine.recordVersion":     "registry.recordVersion",
}

func TestEveryVersionOfEveryFormatHasASample(t *testing.T) {
	versions, err := Versions("../..")
	require.NoError(t, err)
	var sampled []string
	Each(t, func(t *testing.T, release fs.FS) {
		for line := range strings.Lines(string(Read(t, release, "versions.txt"))) {
			constant, value := splitVersion(line)
			if _, err := fs.Stat(release, sampleOf[constant]); err == nil {
				sampled = append(sampled, constant+" = "+value)
			}
		}
	})
	for _, version := range versions {
		constant, value := splitVersion(version)
		assert.True(t, slices.Contains(sampled, constant+" = "+value), "%s has no sample. See docs/formats.md.", version)
	}
	require.Len(t, sampleOf, len(versions), "sampleOf names each constant once")
}

// splitVersion splits a line of versions.txt into the constant's key in sampleOf, and its value.
func splitVersion(line string) (constant, value string) {
	constant, value, _ = strings.Cut(strings.TrimSpace(line), " = ")
	return cmp.Or(renamed[path.Base(constant)], path.Base(constant)), value
}

func TestSamplesNeverChange(t *testing.T) {
	found := map[string]string{}
	Each(t, func(t *testing.T, release fs.FS) {
		var sums []byte
		for name, content := range filesOf(t, release) {
			if name != "SHA256SUMS" {
				sums = fmt.Appendf(sums, "%x  %s\n", sha256.Sum256(content), name)
			}
		}
		stored := Read(t, release, "SHA256SUMS")
		require.ElementsMatch(t, strings.Split(string(stored), "\n"), strings.Split(string(sums), "\n"))
		found[path.Base(t.Name())] = fmt.Sprintf("%x", sha256.Sum256(stored))
	})
	require.Equal(t, released, found)
}

func filesOf(t *testing.T, folder fs.FS) map[string][]byte {
	files := map[string][]byte{}
	require.NoError(t, fs.WalkDir(folder, ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[name] = Read(t, folder, name)
		}
		return err
	}))
	return files
}

// requireOwn fails if a sample contains another project's program, a test host's path, or the test secret. It also looks inside compressed data.
func requireOwn(t *testing.T, name string, content []byte) {
	if unzipped, err := gzip.NewReader(bytes.NewReader(content)); err == nil {
		files, _ := Entries(t, unzipped)
		for _, file := range files {
			requireOwn(t, path.Join(name, file.Name), []byte(file.Content))
		}
	} else if expanded, err := store.Expand(content, store.MaxChunk); err == nil {
		content = expanded
	}
	for _, foreign := range []string{"BusyBox", "Linux version", "mitos-test", "/home/", "/tmp/", TestSecret} {
		require.False(t, bytes.Contains(content, []byte(foreign)), "%s holds %q", name, foreign)
	}
}

func TestSamplesAreSmallAndHoldNothingForeign(t *testing.T) {
	Each(t, func(t *testing.T, release fs.FS) {
		size := 0
		for name, content := range filesOf(t, release) {
			size += len(content)
			requireOwn(t, name, content)
		}
		require.Less(t, size, 512<<10)
	})
}
