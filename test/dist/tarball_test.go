//go:build dist

package dist

import (
	"debug/macho"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/util/version"
)

const linuxTarball = "mitos-" + version.Release + "-linux-amd64.tar.gz"

// installer returns a command that runs install.sh as a user other than root, and the prefix that the script uses by default.
func installer(t *testing.T, args ...string) (cmd *exec.Cmd, prefix string) {
	t.Helper()
	dir, err := os.MkdirTemp(scratch, "a user's home ")
	require.NoError(t, err)
	cmd = exec.CommandContext(t.Context(), packaged(t, "install.sh"), args...)
	cmd.Dir, cmd.Env = dir, []string{"HOME=" + dir, "PATH=" + systemPath}
	if os.Geteuid() == 0 {
		const nobody = 65534
		require.NoError(t, os.Chown(dir, nobody, nobody))
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	}
	return cmd, filepath.Join(dir, ".local")
}

// pathOf returns a folder, for use as PATH, that links to only the named system programs.
func pathOf(t *testing.T, programs ...string) string {
	t.Helper()
	dir, err := os.MkdirTemp(scratch, "path-")
	require.NoError(t, err)
	require.NoError(t, os.Chmod(dir, 0o755))
	for _, program := range programs {
		require.NoError(t, os.Symlink("/usr/bin/"+program, filepath.Join(dir, program)))
	}
	return dir
}

func TestChecksumsCoverEveryFile(t *testing.T) {
	t.Parallel()
	check := exec.Command("sha256sum", "--check", "--strict", "SHA256SUMS")
	check.Dir = packaged(t, ".")
	files, err := os.ReadDir(check.Dir)
	require.NoError(t, err)
	require.Len(t, strings.Split(output(t, check), "\n"), len(files)-1)
}

func TestTarball(t *testing.T) {
	t.Parallel()
	server := httptest.NewServer(http.FileServer(http.Dir(packaged(t, "."))))
	defer server.Close()
	install, prefix := installer(t, server.URL)
	require.Contains(t, output(t, install), "Add "+prefix+"/bin to your PATH")
	u := newUser(t, prefix+"/bin")
	require.Equal(t, "mitos "+version.Release, u.run("mitos", "version"))
	require.Contains(t, u.run("kubectl-sandbox", "--version"), version.Release)
	child := createAndFork(t, u.run)

	t.Log("installing again replaces programs that are running")
	again, _ := installer(t, "--prefix", prefix)
	output(t, again)
	u.run("mitos", "daemon", "stop")
	requireInherited(t, u.run, child)
}

func TestInstallScriptNamesMissingPackages(t *testing.T) {
	t.Parallel()
	install, _ := installer(t, "--prefix=here")
	install.Env = append(install.Env, "PATH="+pathOf(t, "apt-get", "cp", "dirname", "find", "gzip", "mkdir", "mktemp", "mv", "rm", "sed", "sha256sum", "tail", "tar", "tr", "uname"))
	require.Regexp(t, `apt-get install .* mmdebstrap uidmap\n`, output(t, install))
	require.FileExists(t, filepath.Join(install.Dir, "here/share/bash-completion/completions/mitos"))
}

func TestInstallScriptRefuses(t *testing.T) {
	t.Parallel()
	files := http.FileServer(http.Dir(packaged(t, ".")))
	damaging := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/"+linuxTarball {
			r.URL.Path = "/mitos-sdk-" + version.Release + ".tgz"
		}
		files.ServeHTTP(w, r)
	}))
	defer damaging.Close()
	for want, args := range map[string][]string{
		"does not match its checksum": {damaging.URL},
		"cannot get SHA256SUMS":       {damaging.URL + "/elsewhere"},
		"cannot write to /dev/null":   {"--prefix", "/dev/null"},
		"--prefix names no folder":    {"--prefix"},
		"there is no option --force":  {"--force"},
	} {
		install, prefix := installer(t, args...)
		assert.Contains(t, failureOutput(t, install), want)
		assert.NoDirExists(t, prefix)
	}
}

func TestMacClient(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	output(t, exec.Command("tar", "-C", dir, "--strip-components=1", "-xf", packaged(t, "mitos-"+version.Release+"-darwin-arm64.tar.gz")))
	for _, name := range []string{"mitos", "mitos-mcp", "kubectl-mitos", "kubectl-sandbox"} {
		program, err := macho.Open(filepath.Join(dir, "bin", name))
		require.NoError(t, err)
		assert.Equal(t, macho.CpuArm64, program.Cpu)
		require.NoError(t, program.Close())
	}
}
