package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/util/sbin"
	oci "mitos.run/mitos/test/ocitest"
)

func busybox(t *testing.T) string {
	t.Helper()
	program, err := os.ReadFile(bed.Seed.Busybox())
	require.NoError(t, err)
	return string(program)
}

func imageOf(t *testing.T, config v1.Config, entries ...oci.Entry) v1.Image {
	return oci.Image(t, "amd64", config, oci.Layer(t, types.OCILayer, entries...))
}

func TestImageConfigIsHonoured(t *testing.T) {
	t.Parallel()
	config := v1.Config{Env: []string{"PYTHONPATH=/app", "A=image", "B=image", "C=image"}, User: "1234", WorkingDir: "/srv"}
	image := oci.Layout(t, t.TempDir(), imageOf(t, config, oci.File("bin/sh", 0o755, busybox(t))))
	b := newNode(t).create(api.CreateRequest{Image: image, Env: map[string]string{"B": "sandbox", "C": "sandbox"}})

	result := b.exec(api.ExecRequest{Command: "echo $PYTHONPATH $A $B $C $(id -u) $(pwd)", Env: map[string]string{"C": "command"}})
	assert.Equal(t, "/app image sandbox command 1234 /srv\n", result.Stdout)
	assert.Equal(t, "0\n", b.exec(api.ExecRequest{Command: "id -u", User: "root"}).Stdout)
	const settings = "echo $PYTHONPATH $B $(id -u) $(pwd)"
	assert.Equal(t, "/app sandbox 1234 /srv", b.in(api.LanguageShell).eval(settings))
	b.openTerminal(client.Terminal{Command: settings}).await(t, "/app sandbox 1234 /srv")
	b.write("a/b.txt", "mine\n")
	assert.Equal(t, "mine\ntoo", b.sh("echo too >> a/b.txt && touch a/c && cat /srv/a/b.txt"))
	assert.Equal(t, "sh", b.sh("ls /bin"), "an image with a shell gets no busybox")
}

func TestImageWithOneStaticBinary(t *testing.T) {
	t.Parallel()
	image := oci.Layout(t, t.TempDir(), imageOf(t, v1.Config{}, oci.File("echo", 0o755, busybox(t))))
	b := newNode(t).create(api.CreateRequest{Image: image})
	assert.Equal(t, "direct\n", b.exec(api.ExecRequest{Argv: []string{"/echo", "direct"}}).Stdout)
	assert.Equal(t, "Linux", b.sh("/usr/bin/env cat /proc/sys/kernel/ostype"))
}

func TestImageFileThatChanges(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	mkfs, err := sbin.Mkfs()
	require.NoError(t, err)
	tree, root := t.TempDir(), filepath.Join(t.TempDir(), "root.img")
	var sandboxes []*testSandbox
	for _, version := range []string{"one", "two"} {
		require.NoError(t, os.WriteFile(filepath.Join(tree, "version"), []byte(version), 0o644))
		output, err := exec.Command(mkfs, "-qF", "-d", tree, root, "8M").CombinedOutput()
		require.NoError(t, err, "%s", output)
		sandboxes = append(sandboxes, n.create(api.CreateRequest{Image: root}))
	}
	assert.Equal(t, "one", sandboxes[0].sh("cat /version"))
	assert.Equal(t, "two", sandboxes[1].sh("cat /version"))
}

func TestImageFilesThatAreUnusable(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	text := filepath.Join(t.TempDir(), "notes.txt")
	require.NoError(t, os.WriteFile(text, []byte("no image"), 0o600))
	for image, code := range map[string]api.Code{
		text + ".missing": api.CodeNotFound, text: api.CodeInvalidInput, t.TempDir(): api.CodeInvalidInput,
		"/dev/zero": api.CodeInvalidInput, "./relative": api.CodeInvalidInput, "Not A Reference": api.CodeInvalidInput,
	} {
		_, err := n.Create(t.Context(), api.CreateRequest{Image: image})
		requireCode(t, code, err)
	}
}
