package pack

import (
	"io"
	"log"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/google/go-containerregistry/pkg/name"
	"github.com/google/go-containerregistry/pkg/registry"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/template/apt"
	"mitos.run/mitos/test/ocitest"
	"mitos.run/mitos/test/testbed"
)

func TestPythonWithoutTheBootstrapper(t *testing.T) {
	aptGet, err := exec.LookPath("apt-get")
	if err != nil {
		testbed.Skip(t, "this host does not use apt")
	}
	path := t.TempDir()
	require.NoError(t, os.Symlink(aptGet, filepath.Join(path, "apt-get")))
	t.Setenv("PATH", path)
	t.Setenv("DOCKER_CONFIG", path)
	_, err = apt.Find(t.Context())
	require.NoError(t, err)
	mirror := httptest.NewServer(registry.New(registry.Logger(log.New(io.Discard, "", 0))))
	defer mirror.Close()
	t.Setenv(registryVariable, mirror.Listener.Addr().String())

	_, err = Find(Python).Open(t.Context(), t.TempDir())
	require.Error(t, err)
	require.Contains(t, api.AsError(err).Remediation, "install mmdebstrap")

	reference, err := name.ParseReference(mirror.Listener.Addr().String() + "/" + publicPython)
	require.NoError(t, err)
	require.NoError(t, remote.Write(reference, ocitest.Image(t, "amd64", v1.Config{Env: []string{"FROM=public"}})))
	opened, err := Find(Python).Open(t.Context(), t.TempDir())
	require.NoError(t, err)
	require.Contains(t, opened.Config.Env, "FROM=public")
}
