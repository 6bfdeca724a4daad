//go:build dist

package dist

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/util/version"
)

const (
	forkInPython = `
from mitos import AgentRun
with AgentRun().sandbox("shell") as sandbox:
    sandbox.exec("echo inherited > note")
    with sandbox.fork(1)[0] as child:
        print(child.exec("cat note").stdout)`

	forkInNode = `
import { AgentRun } from "@mitos/sdk";
const sandbox = await new AgentRun().sandbox("shell");
await sandbox.exec("echo inherited > note");
const [child] = await sandbox.fork(1);
console.log((await child.exec("cat note")).stdout);`
)

// newVenv creates a Python virtual environment and returns its bin folder. The environment is never activated.
func newVenv(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	output(t, exec.Command("python3", "-m", "venv", dir))
	return filepath.Join(dir, "bin")
}

func TestWheel(t *testing.T) {
	t.Parallel()
	bin, wheel := newVenv(t), packaged(t, "mitos-"+version.Release+"-py3-none-manylinux_2_17_x86_64.whl")
	output(t, exec.Command(bin+"/pip", "install", wheel))
	u := newUser(t)
	require.Equal(t, "inherited", u.run(bin+"/python", "-c", forkInPython))
	require.Equal(t, "mitos "+version.Release, u.run(bin+"/mitos", "version"))
}

func TestPipInstallFromGit(t *testing.T) {
	t.Parallel()
	bin, url := newVenv(t), "git+file://"+repository()

	withoutGo := exec.Command(bin+"/pip", "install", url+"#subdirectory=sdk/python")
	withoutGo.Env = append(os.Environ(), "PATH="+pathOf(t, "git"))
	require.Contains(t, failureOutput(t, withoutGo), "building from source needs Go")

	output(t, exec.Command(bin+"/pip", "install", url))
	require.Equal(t, "inherited", newUser(t).run(bin+"/python", "-c", forkInPython))
}

func TestNpmTarball(t *testing.T) {
	t.Parallel()
	u := newUser(t, bed.Bin)
	output(t, exec.Command("npm", "install", "--prefer-offline", "--no-audit", "--prefix", u.dir, packaged(t, "mitos-sdk-"+version.Release+".tgz")))
	node := output(t, exec.Command("node", "-p", "process.execPath"))
	require.Equal(t, "inherited", u.run(node, "--input-type=module", "-e", forkInNode))
}
