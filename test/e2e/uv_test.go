package e2e

import (
	"archive/zip"
	"bytes"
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

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/static"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/network/egress"
	oci "mitos.run/mitos/test/ocitest"
	"mitos.run/mitos/test/testbed"
)

// uvDockerfile has the instructions that uv's guide to Docker gives for a project.
const uvDockerfile = `FROM python:3.12-slim
COPY --from=ghcr.io/astral-sh/uv:latest /uv /uvx /bin/

WORKDIR /app

RUN --mount=type=cache,target=/root/.cache/uv \
    --mount=type=bind,source=uv.lock,target=uv.lock \
    --mount=type=bind,source=pyproject.toml,target=pyproject.toml \
    uv sync --locked --no-install-project

COPY . /app

RUN --mount=type=cache,target=/root/.cache/uv \
    uv sync --locked
`

// serveIndex serves a package index that has one package, greeting. It counts the downloads of that package's wheel.
func serveIndex(t *testing.T) (address string, downloads *atomic.Int32) {
	const name = "greeting-1.0-py3-none-any.whl"
	var wheel bytes.Buffer
	files := zip.NewWriter(&wheel)
	for name, content := range map[string]string{
		"greeting.py":                     "TEXT = 'hello from the index'\n",
		"greeting-1.0.dist-info/METADATA": "Metadata-Version: 2.1\nName: greeting\nVersion: 1.0\n",
		"greeting-1.0.dist-info/WHEEL":    "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
		"greeting-1.0.dist-info/RECORD":   "greeting.py,,\ngreeting-1.0.dist-info/METADATA,,\ngreeting-1.0.dist-info/WHEEL,,\ngreeting-1.0.dist-info/RECORD,,\n",
	} {
		file, err := files.Create(name)
		require.NoError(t, err)
		_, _ = file.Write([]byte(content))
	}
	require.NoError(t, files.Close())
	mux, downloads := http.NewServeMux(), &atomic.Int32{}
	mux.HandleFunc("/simple/greeting/", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/html")
		_, _ = fmt.Fprintf(w, `<a href="/%s#sha256=%x">%[1]s</a>`, name, sha256.Sum256(wheel.Bytes()))
	})
	mux.HandleFunc("/"+name, func(w http.ResponseWriter, _ *http.Request) {
		downloads.Add(1)
		w.Header().Set("Cache-Control", "max-age=86400, immutable")
		_, _ = w.Write(wheel.Bytes())
	})
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	return server.Listener.Addr().String(), downloads
}

// pushUVImages pushes stand-ins for the two images of uvDockerfile: this machine's Python, and the real uv.
func pushUVImages(t *testing.T, r *registry, uv string) {
	python, err := exec.CommandContext(t.Context(), "python3", "testdata/python_image.py").Output()
	require.NoError(t, err)
	users := oci.Layer(t, types.OCILayer, oci.File("etc/passwd", 0o644, "root:x:0:0:root:/root:/bin/sh\n"))
	r.push("library/python:3.12-slim", oci.Image(t, "amd64", v1.Config{}, static.NewLayer(python, types.OCIUncompressedLayer), users))
	var programs []oci.Entry
	for _, name := range []string{"uv", "uvx"} {
		program, err := os.ReadFile(filepath.Join(uv, name))
		require.NoError(t, err)
		programs = append(programs, oci.File(name, 0o755, string(program)))
	}
	r.push("astral-sh/uv:latest", oci.Image(t, "amd64", v1.Config{}, oci.Layer(t, types.OCIUncompressedLayer, programs...)))
}

func TestImageUVsDockerfileBuildsUnchanged(t *testing.T) {
	t.Parallel()
	uv, err := bed.UV(t.Context())
	if err != nil {
		testbed.Skip(t, "cannot install uv: %v", err)
	}
	r := startRegistry(t)
	pushUVImages(t, r, uv)
	index, downloads := serveIndex(t)
	term := newNode(t, "--registry-mirror", r.host, "--registry-mirror", "ghcr.io="+r.host, "--build-allow", index).terminalOf()
	term.save("spec.yaml", "network: {build_allow: ['"+index+"']}")
	term.save("src/app/__init__.py", "import greeting\ndef main(): print(greeting.TEXT)\n")
	term.save("pyproject.toml", `project = {name = "app", version = "1", requires-python = ">=3.8", dependencies = ["greeting"], scripts = {app = "app:main"}}
build-system = {requires = ["uv_build==`+testbed.UVVersion+`"], build-backend = "uv_build"}
tool.uv.index = [{url = "http://`+index+`/simple", default = true}]
`)
	lock := exec.CommandContext(t.Context(), filepath.Join(uv, "uv"), "lock", "--no-cache", "--no-python-downloads")
	lock.Dir, lock.Env = term.dir, []string{"PATH=" + os.Getenv("PATH"), "HOME=" + os.Getenv("HOME"), "UV_NO_SYSTEM_CONFIG=1", "XDG_CONFIG_HOME=" + term.dir}
	output, err := lock.CombinedOutput()
	require.NoError(t, err, string(output))
	// A guest has another name for the host's loopback.
	rewrite := func(name, from, to string) {
		text, err := os.ReadFile(filepath.Join(term.dir, name))
		require.NoError(t, err)
		term.save(name, strings.ReplaceAll(string(text), from, to))
	}
	rewrite("pyproject.toml", "127.0.0.1", egress.HostName)
	rewrite("uv.lock", "127.0.0.1", egress.HostName)

	downloads.Store(0)
	term.build(uvDockerfile, "--spec", "spec.yaml").requireSuccess(t)
	require.Equal(t, "hello from the index", term.mitos("run", "--template", "app", ".venv/bin/app && test ! -e /root/.cache"))

	// This change reruns the first sync, which then finds the wheel in the cache mount. The build is cut short after that step.
	rewrite("pyproject.toml", "project =", "# changed\nproject =")
	log := term.build(strings.Replace(uvDockerfile, "COPY . /app", "RUN false", 1), "--spec", "spec.yaml").stderr
	require.Contains(t, log, "+ greeting==1.0")
	require.EqualValues(t, 1, downloads.Load())
}
