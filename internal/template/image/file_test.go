package image

import (
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	oci "mitos.run/mitos/test/ocitest"
)

func openFile(t *testing.T, path string) (*Image, error) {
	source, err := FromFile(path)
	require.NoError(t, err)
	return source.Open(t.Context(), t.TempDir())
}

func TestEveryFormGivesTheSameTree(t *testing.T) {
	for _, mediaType := range []types.MediaType{types.OCIUncompressedLayer, types.OCILayer, types.OCILayerZStd} {
		dir := t.TempDir()
		arm := oci.Image(t, "arm64", v1.Config{}, oci.Layer(t, mediaType, file("arm", "")))
		amd := oci.Image(t, "amd64", v1.Config{Env: []string{"A=b"}, WorkingDir: "/srv", User: "7"},
			oci.Layer(t, mediaType, file("a", "1"), file("gone", "")), oci.Layer(t, mediaType, file("b", "2"), file(".wh.gone", "")))
		oci.Layout(t, filepath.Join(dir, "layout"), arm, amd)
		require.NoError(t, tarball.WriteToFile(filepath.Join(dir, "saved.tar"), name.MustParseReference("app:1"), amd))
		require.NoError(t, exec.Command("sh", "-ec", `cd "$0"; tar -cf layout.tar -C layout .; gzip -k saved.tar layout.tar`, dir).Run())

		for _, form := range []string{"layout", "layout.tar", "layout.tar.gz", "saved.tar", "saved.tar.gz"} {
			image, err := openFile(t, filepath.Join(dir, form))
			require.NoError(t, err, form)
			assert.Equal(t, Config{Env: []string{"A=b"}, WorkDir: "/srv", User: "7"}, image.Config)
			assert.Equal(t, []string{"a=1", "b=2"}, listing(t, image.layers), "%s, %s", form, mediaType)
		}
	}
}

func TestWrongArchitectureIsNamed(t *testing.T) {
	arm, saved := oci.Image(t, "arm64", v1.Config{}), filepath.Join(t.TempDir(), "saved.tar")
	require.NoError(t, tarball.WriteToFile(saved, name.MustParseReference("app:1"), arm))
	for _, path := range []string{saved, oci.Layout(t, t.TempDir(), arm)} {
		_, err := openFile(t, path)
		assert.ErrorContains(t, err, "linux/arm64")
	}
}
