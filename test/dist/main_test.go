//go:build dist

// Package dist tests the release packages. It installs mitos in each supported way, outside the checkout, and then runs and forks a sandbox.
package dist

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/test/testbed"
)

// systemPath holds the system's own programs.
const systemPath = "/usr/bin:/bin"

var (
	bed *testbed.Bed
	// scratch is a temporary folder outside the checkout, which other users can read.
	scratch string
)

// repository returns the path of a git repository with a copy of the checkout, including uncommitted changes.
func repository() string { return filepath.Join(scratch, "repository") }

func TestMain(m *testing.M) {
	code, err := prepareAndRun(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
	}
	os.Exit(code)
}

func prepareAndRun(m *testing.M) (code int, err error) {
	if scratch, err = os.MkdirTemp("", "mitos-dist-"); err != nil {
		return 1, err
	}
	defer os.RemoveAll(scratch)
	// The programs from `go install` also seed the state folders, so that they are not linked twice.
	// The build flags match those of the other tests, so the seed that those tests made stays valid.
	err = script(`chmod 755 . && git init -q repository
		git -C "$CHECKOUT" ls-files -zco --exclude-standard | tar -C "$CHECKOUT" --null --ignore-failed-read -T - -c | tar -C repository -x
		git -C repository add -A && git -C repository -c user.name=test -c user.email=test@localhost -c commit.gpgsign=false commit -qm test
		git clone -q "file://$PWD/repository" clone
		GOBIN=$PWD/go-bin go -C clone install -trimpath -buildvcs=false ./cmd/...
		rm -rf clone`)
	if err == nil {
		err = os.Setenv(testbed.BinVariable, filepath.Join(scratch, "go-bin"))
	}
	if err == nil {
		bed, err = testbed.Prepare(context.Background(), "shell")
	}
	if err != nil {
		return 1, err
	}
	code = m.Run()
	return code, bed.Close()
}

func script(text string) error {
	checkout, err := filepath.Abs("../..")
	if err != nil {
		return err
	}
	cmd := exec.Command("bash", "-euo", "pipefail", "-c", text)
	cmd.Dir, cmd.Env = scratch, append(os.Environ(), "CHECKOUT="+checkout)
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", text, err, output)
	}
	return nil
}

var buildPackages = sync.OnceValue(func() error {
	return script(`MITOS_DIST_PACKS=${MITOS_DIST_PACKS-} MITOS_DIST_MACS=${MITOS_DIST_MACS-arm64} repository/hack/dist.sh dist`)
})

// packaged returns the path of a file that `make dist` builds.
func packaged(t *testing.T, name string) string {
	t.Helper()
	require.NoError(t, buildPackages())
	path := filepath.Join(scratch, "dist", name)
	_, err := os.Stat(path)
	require.NoError(t, err)
	return path
}

// user runs commands with their own state folder, working directory and PATH.
type user struct {
	t     *testing.T
	state home.Dir
	dir   string
	path  string
}

// newUser returns a user whose PATH has these folders, followed by the system's.
func newUser(t *testing.T, folders ...string) *user {
	t.Helper()
	state, err := bed.NewHome(t.Context())
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, bed.RemoveHome(context.Background(), state)) })
	return &user{t, state, t.TempDir(), strings.Join(append(folders, systemPath), ":")}
}

func (u *user) command(argv ...string) *exec.Cmd {
	cmd := exec.CommandContext(u.t.Context(), "env", argv...)
	cmd.Dir, cmd.Env = u.dir, bed.Command(u.t.Context(), u.state, "mitos").Env
	cmd.Env = append(cmd.Env, "PATH="+u.path)
	return cmd
}

func (u *user) run(argv ...string) string {
	u.t.Helper()
	return output(u.t, u.command(argv...))
}

// output returns the standard output of a command that must succeed.
func output(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	var stderr strings.Builder
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	require.NoError(t, err, "%s\n%s%s", cmd, stdout, &stderr)
	return strings.TrimSpace(string(stdout))
}

// failureOutput runs a command that must fail, and returns all that it printed.
func failureOutput(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	said, err := cmd.CombinedOutput()
	require.Error(t, err, "%s\n%s", cmd, said)
	return string(said)
}

// createAndFork creates the sandbox "parent" with the CLI, forks it, and returns the child's id.
func createAndFork(t *testing.T, run func(argv ...string) string) (child string) {
	t.Helper()
	run("mitos", "sandbox", "create", "--image", "shell", "--name", "parent")
	run("mitos", "sandbox", "exec", "parent", "echo inherited > note; sleep 3600 >/dev/null 2>&1 &")
	child = run("mitos", "sandbox", "fork", "parent")
	requireInherited(t, run, child)
	return child
}

// requireInherited checks that a fork of "parent" has the parent's file and running process.
func requireInherited(t *testing.T, run func(argv ...string) string, sandbox string) {
	t.Helper()
	require.Equal(t, "inherited", run("mitos", "sandbox", "exec", sandbox, "pidof sleep >/dev/null && cat note"))
}

func TestGoInstall(t *testing.T) {
	t.Parallel()
	createAndFork(t, newUser(t, bed.Bin).run)
}
