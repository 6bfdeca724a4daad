package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	oci "mitos.run/mitos/test/ocitest"
	"mitos.run/mitos/test/testbed"
)

// registry is a real OCI registry (the Distribution project's server) on loopback.
type registry struct {
	t          *testing.T
	host, data string
	stop       func()
}

func freeAddress(t *testing.T) string {
	t.Helper()
	address, err := testbed.FreeAddress()
	require.NoError(t, err)
	return address
}

func startRegistry(t *testing.T) *registry {
	t.Helper()
	if _, err := bed.Registry(t.Context()); err != nil {
		testbed.Skip(t, "no registry server: %v", err)
	}
	r := &registry{t: t, data: t.TempDir()}
	var err error
	r.host, r.stop, err = bed.ServeRegistry(t.Context(), r.data)
	require.NoError(t, err)
	t.Cleanup(r.stop)
	return r
}

func (r *registry) push(repository string, images ...v1.Image) string {
	r.t.Helper()
	reference, err := name.ParseReference(r.host + "/" + repository)
	require.NoError(r.t, err)
	require.NoError(r.t, remote.WriteIndex(reference, oci.Index(r.t, images...)))
	return reference.String()
}

func TestImageFromRegistry(t *testing.T) {
	t.Parallel()
	n, r := newNode(t), startRegistry(t)
	arm := oci.Image(t, "arm64", v1.Config{}, oci.Layer(t, types.OCILayer, oci.File("plain", 0o644, "arm")))
	amd := oci.Image(t, "amd64", v1.Config{},
		oci.Layer(t, types.OCIUncompressedLayer, oci.File("plain", 0o644, "1")),
		oci.Layer(t, types.OCILayer, oci.File("gzip", 0o644, "2")),
		oci.Layer(t, types.OCILayerZStd, oci.File("zstd", 0o644, "3")))
	request := api.CreateRequest{Image: r.push("app:1", arm, amd)}
	require.Equal(t, "123", n.create(request).sh("cat /plain /gzip /zstd"))

	_, err := n.Create(t.Context(), api.CreateRequest{Image: r.push("arm:1", arm)})
	require.Contains(t, requireCode(t, api.CodeInvalidInput, err).Cause, "linux/arm64")
	_, err = n.Create(t.Context(), api.CreateRequest{Image: r.host + "/unknown:1"})
	requireCode(t, api.CodeNotFound, err)

	r.stop()
	n.create(request) // the image was pulled earlier, so the registry is not needed
	_, err = n.Create(t.Context(), api.CreateRequest{Image: r.host + "/app:2"})
	requireCode(t, api.CodePullFailed, err)
	require.Len(t, n.templateNames(), 3)
}

func TestImageWithATamperedLayer(t *testing.T) {
	t.Parallel()
	n, r := newNode(t), startRegistry(t)
	layer := oci.Layer(t, types.OCIUncompressedLayer, oci.File("file", 0o644, "good"))
	image := r.push("app:1", oci.Image(t, "amd64", v1.Config{}, layer))
	digest, err := layer.Digest()
	require.NoError(t, err)
	blob := filepath.Join(r.data, "docker/registry/v2/blobs/sha256", digest.Hex[:2], digest.Hex, "data")
	require.FileExists(t, blob)
	require.NoError(t, os.WriteFile(blob, oci.Tar(t, oci.File("file", 0o644, "evil")), 0o600))

	_, err = n.Create(t.Context(), api.CreateRequest{Image: image})
	require.Contains(t, requireCode(t, api.CodePullFailed, err).Cause, "checksum")
}

func TestImagePacksWithoutApt(t *testing.T) {
	t.Parallel()
	r, state := startRegistry(t), newHome(t)
	r.push("library/busybox:musl", imageOf(t, v1.Config{}, oci.File("bin/[", 0o755, busybox(t)), oci.Link("bin/busybox", "bin/[")))
	r.push("jupyter/scipy-notebook:python-3.11", imageOf(t, v1.Config{User: "1000", Env: []string{"HOME=/home/other", "FROM=public"}},
		oci.File("etc/os-release", 0o644, "ID=ubuntu\nVERSION_CODENAME=jammy\n"), oci.File("usr/bin/apt-get", 0o755, "#!/bin/sh\necho \"$*\" >> /apt-calls"),
		oci.File("usr/bin/dockerd", 0o755, "#!/bin/sh\ntouch /var/run/docker.sock; exec sleep 9999"), oci.File("usr/bin/docker", 0o755, "#!/bin/sh"),
		oci.Dir("run", 0o755), oci.Symlink("var/run", "/run")))
	require.NoError(t, os.Remove(state.Busybox()))
	require.NoError(t, os.RemoveAll(state.Templates()))

	noApt := t.TempDir()
	require.NoError(t, os.Symlink("/bin/false", filepath.Join(noApt, "apt-get")))
	n := startNode(t, state, "", func() *exec.Cmd {
		cmd := bed.Daemon(state)
		cmd.Env = append(cmd.Env, "PATH="+noApt+":"+os.Getenv("PATH"), "MITOS_PACK_REGISTRY="+r.host)
		return cmd
	})
	b := n.create(api.CreateRequest{LanguagePack: "python"})
	require.Equal(t, "0 /root public 1", b.sh("echo $(id -u) $HOME $FROM $(grep -c break-system /etc/pip.conf)"))

	// The stand-in's apt-get only notes its arguments.
	dev := n.create(api.CreateRequest{LanguagePack: "dev", Resources: api.Resources{Memory: "512Mi"}})
	require.Regexp(t, `^public\nupdate .*\ninstall .* docker-compose-v2 gcc .*\nclean\n.*overlay2`, dev.sh("echo $FROM; cat /apt-calls /etc/docker/daemon.json"))
}
