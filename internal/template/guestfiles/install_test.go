package guestfiles

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/template/image"
)

const kernelRecord = `{"version": 1, "release": "6.12", "modules": ["a.ko"]}`

// newPackage returns a package in which the kernel's record holds record, and every other file holds text.
func newPackage(t *testing.T, text, record string) []byte {
	dir := t.TempDir()
	require.NoError(t, os.Mkdir(filepath.Join(dir, KernelDir), 0o755))
	for name, content := range map[string]string{"kernel/kernel.json": record, "kernel/vmlinux": text, "kernel/a.ko": text, "kernel/optional.ko": text, BusyboxFile: text} {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o644))
	}
	require.NoError(t, AddPack(dir, "python", strings.NewReader(text)))
	var out bytes.Buffer
	require.NoError(t, Write(&out, os.DirFS(dir), map[string]image.Config{"python": {Env: []string{"FROM=" + text}}}))
	return out.Bytes()
}

type member struct{ name, content string }

// repack returns a well-formed archive of a package's members, as edited by change.
func repack(t *testing.T, original []byte, change func([]member) []member) []byte {
	stream, err := gzip.NewReader(bytes.NewReader(original))
	require.NoError(t, err)
	var members []member
	for reader := tar.NewReader(stream); ; {
		header, err := reader.Next()
		if err != nil {
			break
		}
		content, err := io.ReadAll(reader)
		require.NoError(t, err)
		members = append(members, member{header.Name, string(content)})
	}
	var out bytes.Buffer
	compressor := gzip.NewWriter(&out)
	writer := tar.NewWriter(compressor)
	for _, m := range change(members) {
		require.NoError(t, writer.WriteHeader(&tar.Header{Name: m.name, Size: int64(len(m.content))}))
		_, err := io.WriteString(writer, m.content)
		require.NoError(t, err)
	}
	require.NoError(t, writer.Close())
	require.NoError(t, compressor.Close())
	return out.Bytes()
}

func install(t *testing.T, state home.Dir, content []byte) error {
	path := filepath.Join(t.TempDir(), "guest.tar.gz")
	require.NoError(t, os.WriteFile(path, content, 0o644))
	return Install(t.Context(), state, path)
}

// requireInstalled checks that the installed files hold text, and returns the pack's stamp.
func requireInstalled(t *testing.T, state home.Dir, text string) string {
	t.Helper()
	source, err := Pack(state, "python")
	require.NoError(t, err)
	opened, err := source.Open(t.Context(), t.TempDir())
	require.NoError(t, err)
	require.Equal(t, []string{"FROM=" + text}, opened.Config.Env)
	root := filepath.Join(t.TempDir(), "root")
	require.NoError(t, opened.WriteRoot(t.Context(), root))
	for _, path := range []string{root, state.Busybox(), state.Kernel() + "/vmlinux", state.Kernel() + "/optional.ko"} {
		content, err := os.ReadFile(path)
		require.NoError(t, err)
		require.Equal(t, text, string(content), path)
	}
	require.NoDirExists(t, state.GuestFiles()+".new")
	return source.Stamp()
}

func TestAPackageReplacesTheLastOne(t *testing.T) {
	state := home.Dir(t.TempDir())
	absent, err := Pack(state, "python")
	require.NoError(t, err)
	require.Nil(t, absent)

	require.NoError(t, install(t, state, newPackage(t, "first", kernelRecord)))
	first := requireInstalled(t, state, "first")
	require.NoError(t, install(t, state, newPackage(t, "second", kernelRecord)))
	require.NotEqual(t, first, requireInstalled(t, state, "second"), "the pack's template must be built again")

	absent, err = Pack(state, "shell")
	require.NoError(t, err)
	require.Nil(t, absent)
}

func TestABadPackageChangesNothing(t *testing.T) {
	state := home.Dir(t.TempDir())
	require.NoError(t, install(t, state, newPackage(t, "first", kernelRecord)))
	good := newPackage(t, "second", kernelRecord)
	replace := func(was, now string) []byte {
		return repack(t, good, func(members []member) []member {
			for i, m := range members {
				members[i] = member{strings.Replace(m.name, was, now, 1), strings.Replace(m.content, was, now, 1)}
			}
			return members
		})
	}
	wrongTrailer := slices.Clone(good)
	wrongTrailer[len(good)-5] ^= 1
	for _, c := range []struct {
		want    string
		content []byte
	}{
		{"not a package", nil},
		{"not a package", []byte("some text, of some length")},
		{"not a package", repack(t, good, func(members []member) []member { return members[1:] })},
		{"truncated", good[:20]},
		{"truncated", good[:len(good)*3/4]},
		{"truncated", good[:len(good)-1]},
		{"damaged", wrongTrailer},
		{`"busybox" does not match its checksum`, replace("second", "secant")},
		{`"packs/python.ext4.zst" is missing`, repack(t, good, func(members []member) []member { return members[:len(members)-1] })},
		{`"extra" does not match its entry in the manifest`, repack(t, good, func(members []member) []member { return append(members, member{"extra", ""}) })},
		{"not a path inside a package", replace("kernel/optional.ko", "../outside")},
		{"format 2 was written by a newer mitos", replace(`"version": 1`, `"version": 2`)},
		{"format 9 was written by a newer mitos", newPackage(t, "second", `{"version": 9}`)},
		{`the kernel lacks "../busybox"`, newPackage(t, "second", `{"version": 1, "modules": ["../busybox"]}`)},
	} {
		err := install(t, state, c.content)
		require.ErrorContains(t, err, c.want)
		assert.True(t, api.HasCode(err, api.CodeInvalidInput), "%v", err)
		requireInstalled(t, state, "first")
	}
	require.NoFileExists(t, filepath.Join(string(state), "outside"))
	require.ErrorContains(t, Install(t.Context(), state, "no-such-file"), "no such file")
}

func TestADamagedInstalledPackSaysWhatToDo(t *testing.T) {
	state := home.Dir(t.TempDir())
	require.NoError(t, install(t, state, newPackage(t, "first", kernelRecord)))
	root := filepath.Join(state.GuestFiles(), rootFile("python"))
	require.NoError(t, os.Chmod(root, 0o600))
	require.NoError(t, os.Truncate(root, 12))
	source, err := Pack(state, "python")
	require.NoError(t, err)
	opened, err := source.Open(t.Context(), t.TempDir())
	require.NoError(t, err)
	require.Contains(t, api.AsError(opened.WriteRoot(t.Context(), filepath.Join(t.TempDir(), "root"))).Remediation, "--guest-files")
}
