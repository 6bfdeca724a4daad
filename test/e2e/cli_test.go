package e2e

import (
	"bufio"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/template/kernel"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/firecracker"
	"mitos.run/mitos/internal/vmm/firecracker/releasetest"
)

// terminal runs the programs as a user would, in its own working folder. No daemon is running at first.
type terminal struct {
	t     *testing.T
	home  home.Dir
	dir   string
	env   []string
	stdin string
}

type outcome struct {
	stdout, stderr string
	code           int
}

func newTerminal(t *testing.T) terminal {
	return terminal{t: t, home: newHome(t), dir: t.TempDir()}
}

func (term terminal) program(name string, args ...string) outcome {
	term.t.Helper()
	var stdout, stderr strings.Builder
	cmd := bed.Command(term.t.Context(), term.home, name, args...)
	cmd.Env = append(cmd.Env, term.env...)
	cmd.Dir, cmd.Stdin, cmd.Stdout, cmd.Stderr = term.dir, strings.NewReader(term.stdin), &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil {
		require.NoError(term.t, err)
	}
	return outcome{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// try runs the mitos command, which may fail.
func (term terminal) try(args ...string) outcome {
	term.t.Helper()
	return term.program("mitos", args...)
}

// mitos runs the mitos command, which must succeed, and returns its output without the last newline.
func (term terminal) mitos(args ...string) string {
	term.t.Helper()
	result := term.try(args...)
	require.Zero(term.t, result.code, "mitos %s: %s", args, result.stderr)
	return strings.TrimSuffix(result.stdout, "\n")
}

func (term terminal) save(name, content string) {
	term.t.Helper()
	path := filepath.Join(term.dir, name)
	require.NoError(term.t, os.MkdirAll(filepath.Dir(path), 0o755))
	require.NoError(term.t, os.WriteFile(path, []byte(content), 0o755))
}

func (o outcome) requireFailure(t *testing.T, code api.Code, mention string) {
	t.Helper()
	require.Equal(t, 1, o.code, o.stderr)
	for _, part := range []string{"(" + string(code) + ")", "cause: ", "fix: ", mention} {
		require.Contains(t, o.stderr, part)
	}
	require.Empty(t, o.stdout)
}

func TestCLIRun(t *testing.T) {
	t.Parallel()
	term := newTerminal(t)
	term.save("python/a.py", "a project's own folder does not hide the pack")
	assert.Equal(t, "3.0", term.mitos("run", "--image", "python", "python", "-c", "import numpy as np; print(np.mean([1,2,3,4,5]))"))
	assert.Equal(t, outcome{code: 7}, term.try("run", "exit 7"))

	shell := func(args ...string) outcome { return term.try(append([]string{"run", "--image", "shell"}, args...)...) }
	assert.Equal(t, outcome{"out\n", "a=b c\n", 0}, shell("--env", "V=a=b c", `echo out; echo "$V" >&2`))
	assert.Equal(t, "-la --image --help\n", shell("echo", "-la", "--image", "--help").stdout, "flags after the command are passed to the command")
	assert.Equal(t, 124, shell("--timeout", "0.5", "sleep 600").code)
	assert.Equal(t, 127, shell("--", "no-such-program", "x").code)
	term.stdin = strings.Repeat("line\n", 200_000)
	assert.Equal(t, "200000\n", shell("wc -l").stdout)
	assert.Equal(t, outcome{stdout: "line\n"}, shell("head -n1"))

	assert.Equal(t, "[]", term.mitos("sandbox", "ls", "-o", "json"))
	assert.Empty(t, names(term.home.VMs()))
}

func TestCLIInterruptedRunLeavesNothing(t *testing.T) {
	t.Parallel()
	term := newTerminal(t)
	for signal, code := range map[syscall.Signal]int{syscall.SIGINT: 130, syscall.SIGKILL: -1} {
		cmd := bed.Command(t.Context(), term.home, "mitos", "run", "--image", "shell", "echo up; sleep 600")
		stdout, err := cmd.StdoutPipe()
		require.NoError(t, err)
		require.NoError(t, cmd.Start())
		require.True(t, bufio.NewScanner(stdout).Scan())
		require.NoError(t, cmd.Process.Signal(signal))
		_ = cmd.Wait()
		require.Equal(t, code, cmd.ProcessState.ExitCode())
		eventually(t, func(c *assert.CollectT) { assert.Empty(c, names(term.home.VMs())) })
	}
}

func TestCLISandboxCommands(t *testing.T) {
	t.Parallel()
	term := newTerminal(t)
	id := term.mitos("sandbox", "create", "--image", "shell", "--name", "box", "-e", "COLOUR=teal", "--ttl", "10m")
	require.NoError(t, api.CheckName(id))
	term.mitos("sandbox", "exec", "box", "echo $COLOUR > file; echo spoken > /dev/console")

	children := strings.Split(term.mitos("sandbox", "fork", id, "--replicas", "2"), "\n")
	require.Len(t, children, 2)
	assert.Equal(t, "teal", term.mitos("sandbox", "exec", children[1], "--cwd", "/", "--", "cat", "workspace/file"))
	assert.Equal(t, 3, term.try("sandbox", "exec", children[0], "sh", "-c", "exit 3").code)
	assert.Contains(t, term.mitos("sandbox", "logs", id), "spoken")

	var listed []api.Sandbox
	require.NoError(t, json.Unmarshal([]byte(term.mitos("sandbox", "ls", "-o", "json")), &listed))
	require.Len(t, listed, 3)
	assert.Regexp(t, children[0]+` +- +Ready +shell +`+id, term.mitos("sandbox", "ls"))

	term.try("sandbox", "terminate", id, "unknown", children[0]).requireFailure(t, api.CodeNotFound, "unknown")
	assert.Equal(t, []string{children[1]}, names(term.home.VMs()))
}

func TestCLIPauseAndCheckpointCommands(t *testing.T) {
	t.Parallel()
	term := newTerminal(t)
	id := term.mitos("sandbox", "create", "--image", "shell", "--idle-timeout", "1h", "--on-idle", "terminate")
	term.mitos("sandbox", "exec", id, "echo kept > note")
	checkpoint := term.mitos("sandbox", "checkpoint", id)
	term.mitos("sandbox", "exec", id, "rm note")
	term.mitos("sandbox", "rollback", id)
	term.mitos("sandbox", "ttl", id, "1h")
	term.mitos("sandbox", "pause", id)
	assert.Regexp(t, `(?s)"Paused".*"expires_at".*"idle_timeout_seconds": 3600.*"terminate"`, term.mitos("sandbox", "ls", "-o", "json"))
	term.mitos("sandbox", "resume", id)
	term.stdin = "cat note; exit 4\n"
	for _, id := range []string{id, term.mitos("sandbox", "create", "--snapshot", checkpoint, "--discard-memory")} {
		shell := term.try("sandbox", "shell", id)
		assert.Contains(t, shell.stdout, "kept\r\n")
		assert.Equal(t, 4, shell.code)
	}
	assert.Contains(t, term.mitos("snapshot", "ls"), checkpoint)
	term.mitos("snapshot", "rm", checkpoint)
	assert.Equal(t, "[]", term.mitos("snapshot", "ls", "-o", "json"))
}

func TestCLICopy(t *testing.T) {
	t.Parallel()
	term := newTerminal(t)
	id := term.mitos("sandbox", "create", "--image", "shell")
	term.save("project/run me.sh", "#!/bin/sh\necho ran")
	require.NoError(t, os.Mkdir(filepath.Join(term.dir, "project/empty"), 0o755))
	require.NoError(t, os.Symlink("run me.sh", filepath.Join(term.dir, "project/link")))

	require.NoError(t, syscall.Mkfifo(filepath.Join(term.dir, "project/pipe"), 0o600))

	term.mitos("sandbox", "cp", "project/run me.sh", id+":/tmp")
	term.mitos("sandbox", "cp", "project", id+":")
	assert.Equal(t, "ran\nran", term.mitos("sandbox", "exec", id, "'/tmp/run me.sh' && project/link && test -d project/empty"))

	term.mitos("sandbox", "cp", id+":project", "back")
	term.mitos("sandbox", "cp", id+":/tmp/run me.sh", "back/empty")
	for _, name := range []string{"back/link", "back/empty/run me.sh"} {
		info, err := os.Stat(filepath.Join(term.dir, name))
		require.NoError(t, err)
		assert.NotZero(t, info.Mode()&0o100, name)
	}
	term.stdin = "piped"
	term.mitos("sandbox", "cp", "-", id+":piped")
	assert.Equal(t, "piped", term.mitos("sandbox", "cp", id+":piped", "-"))

	require.NoError(t, os.WriteFile(filepath.Join(term.dir, "private"), nil, 0o600))
	term.mitos("sandbox", "cp", id+":piped", "private")
	info, err := os.Stat(filepath.Join(term.dir, "private"))
	require.NoError(t, err)
	assert.EqualValues(t, 0o600, info.Mode())

	term.save("precious", "kept")
	term.try("sandbox", "cp", id+":missing", "precious").requireFailure(t, api.CodeNotFound, "missing")
	term.try("sandbox", "cp", "missing", id+":x").requireFailure(t, api.CodeInvalidInput, "missing")
	term.try("sandbox", "cp", "a", "b").requireFailure(t, api.CodeInvalidInput, "ID:PATH")
	kept, _ := os.ReadFile(filepath.Join(term.dir, "precious"))
	assert.Equal(t, "kept", string(kept))
}

func TestCLITemplateCommands(t *testing.T) {
	t.Parallel()
	term := newTerminal(t)
	spec, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String("image: shell\r\ninit:\r\n  - |\r\n    echo €\r\n    echo € > price\r\nresources: {cpu: 1, memory: 192Mi}\r\n")
	require.NoError(t, err)
	term.save("spec.yaml", spec)
	built := term.try("template", "build", "--name", "app", "--spec", "spec.yaml")
	require.Equal(t, "app\n", built.stdout, built.stderr)
	assert.Contains(t, built.stderr, "Plan for app (1 vCPU, 192Mi")
	assert.Contains(t, built.stderr, "\n  €\n")
	assert.Equal(t, "€", term.mitos("run", "--template", "app", "cat price"))
	assert.Regexp(t, `\napp +shell +\d+Mi `, term.mitos("template", "ls"))

	term.save("typo.yaml", "image: shell\ninnit: [ls]")
	term.try("template", "build", "--name", "app", "--spec", "typo.yaml").requireFailure(t, api.CodeInvalidInput, "innit")
	term.mitos("template", "rm", "app")
	term.try("run", "--template", "app", "true").requireFailure(t, api.CodeNotFound, "app")
}

func TestCLIDaemonCommands(t *testing.T) {
	t.Parallel()
	term := newTerminal(t)
	// This path is longer than a Unix socket's path may be.
	term.home = home.Dir(filepath.Join(string(term.home), strings.Repeat("deep ", 30)))
	defer term.mitos("daemon", "stop")
	assert.Equal(t, outcome{stdout: "stopped\n", code: 3}, term.try("daemon", "status"))
	term.try("daemon", "start", "--", "--vmm", "other").requireFailure(t, api.CodeInvalidInput, "other")

	var starting sync.WaitGroup
	statuses := make([]outcome, 4)
	for i := range statuses {
		starting.Go(func() { statuses[i] = term.try("daemon", "start") })
	}
	starting.Wait()
	for _, status := range statuses {
		assert.Equal(t, term.try("daemon", "status").stdout, status.stdout, status.stderr)
	}
	term.program("forkd").requireFailure(t, api.CodeConflict, "another forkd")
	assert.Equal(t, "[]", term.mitos("sandbox", "ls", "-o", "json"))
}

func TestCLIDaemonStopKeepsSandboxes(t *testing.T) {
	t.Parallel()
	term := newTerminal(t)
	id := term.mitos("sandbox", "create", "--image", "shell")
	term.mitos("daemon", "stop")
	assert.NoFileExists(t, term.home.Socket())
	assert.Equal(t, id, term.mitos("sandbox", "exec", id, "hostname"))
	term.mitos("daemon", "stop", "--terminate")
	assert.Empty(t, names(term.home.VMs()))
}

func TestCLIForkdRefusesUnsafeFlags(t *testing.T) {
	t.Parallel()
	term := newTerminal(t)
	term.save("empty", "\n")
	term.save("two", "hunter2 hunter3")
	term.save("token", "hunter2")
	for _, addr := range []string{":0", "0.0.0.0:0", "[::]:0"} {
		term.program("forkd", "--addr", addr).requireFailure(t, api.CodeInvalidInput, "--token-file")
	}
	for _, file := range []string{"missing", "empty", "two"} {
		refusal := term.program("forkd", "--token-file", file)
		refusal.requireFailure(t, api.CodeInvalidInput, file)
		assert.NotContains(t, refusal.stderr, "hunter")
	}
	term.program("forkd", "--addr", "./token").requireFailure(t, api.CodeSetupFailed, "not a socket")
	if strings.Contains(term.try("doctor").stdout, "isolation: emulated") {
		term.program("forkd", "--addr", ":0", "--token-file", "token").requireFailure(t, api.CodeInvalidInput, "--allow-emulation")
	}
}

func TestCLIPrecedenceOfServerAndTokenSettings(t *testing.T) {
	t.Parallel()
	n, term := newWebNode(t, serverToken), newTerminal(t)
	list := func(env string, flags ...string) outcome {
		term.env = []string{"MITOS_URL=" + n.URL, "MITOS_CONFIG_DIR=" + term.dir, env}
		return term.try(append(flags, "sandbox", "ls")...)
	}
	list("A=B").requireFailure(t, api.CodeUnauthorized, "MITOS_API_KEY")
	term.save("credentials.json", "\ufeff"+`{"token": "`+serverToken+`", "email": "a@example.com"}`)
	assert.Zero(t, list("A=B").code)
	list("MITOS_API_KEY=wrong").requireFailure(t, api.CodeUnauthorized, "wrong")
	assert.Zero(t, list("MITOS_API_KEY=wrong", "--token", serverToken+"\n").code)

	list("A=B", "--url", "http://"+freeAddress(t)).requireFailure(t, api.CodeUnreachable, "MITOS_URL=local")
	list("MITOS_URL=localhost:1").requireFailure(t, api.CodeInvalidInput, "http://")
	assert.Equal(t, 3, term.try("daemon", "status").code, "no local daemon was started for a remote server")
}

func TestCLIRefusesAStateFolderThatHoldsOtherFiles(t *testing.T) {
	t.Parallel()
	term := newTerminal(t)
	term.save("templates/email/a.html", "mine")
	term.home = home.Dir(term.dir)
	term.try("sandbox", "ls").requireFailure(t, api.CodeSetupFailed, "templates")
	term.program("forkd").requireFailure(t, api.CodeSetupFailed, "templates")
	require.Equal(t, []string{"templates"}, names(term.dir))
	require.FileExists(t, filepath.Join(term.dir, "templates/email/a.html"))
}

func TestCLIUsageErrors(t *testing.T) {
	t.Parallel()
	term := newTerminal(t)
	for _, args := range [][]string{
		{"nothing"}, {"sandbox", "nothing"}, {"run"}, {"run", "--nothing", "x"}, {"run", "--timeout", "soon", "x"},
		{"run", "--image", "a", "--template", "b", "x"}, {"sandbox", "ls", "-o", "xml"}, {"template", "build"},
	} {
		term.try(args...).requireFailure(t, api.CodeInvalidInput, "--help")
	}
}

func TestDoctor(t *testing.T) {
	t.Parallel()
	term := newTerminal(t)
	healthy := term.mitos("doctor")
	t.Log("\n" + healthy)
	for _, check := range []string{`kvm-device`, `kernel-module-tun`, `ok +guest-kernel +Linux`, `cgroups`, `disk-space`, `ok +guest-boot`} {
		assert.Regexp(t, check, healthy)
	}
	assert.Empty(t, names(term.home.VMs()))
	assert.Empty(t, names(term.home.Staging()))
	if strings.Contains(healthy, " firecracker ") {
		assert.Regexp(t, map[bool]string{true: `ok +jailer`, false: `warn +jailer .* needs root`}[os.Geteuid() == 0], healthy)
	}
	term.env = []string{"PATH=" + term.dir, "MITOS_FIRECRACKER=" + term.dir + "/missing"}
	broken := term.try("doctor")
	assert.Equal(t, 1, broken.code)
	assert.Regexp(t, `fail +vmm .*\n +fix: `, broken.stdout)
	assert.Regexp(t, `warn +guest-boot +not tried`, broken.stdout)
	term.try("run", "true").requireFailure(t, api.CodeSetupFailed, "not")
}

func TestCLISetupWithAGivenKernel(t *testing.T) {
	t.Parallel()
	term := newTerminal(t)
	term.save("notes", "no kernel")
	term.try("setup", "--kernel", "notes").requireFailure(t, api.CodeInvalidInput, "not an x86-64 Linux kernel")

	installed, err := kernel.Installed(term.home)
	require.NoError(t, err)
	term.try("setup", "--kernel", installed.Image(), "--modules", term.dir).requireFailure(t, api.CodeInvalidInput, "modules.builtin")

	layOutKernel(t, term.dir, term.home, installed.Release)
	done := term.try("setup", "--kernel", filepath.Join(term.dir, "boot/mine"), "--pack", "shell")
	require.Zero(t, done.code, done.stderr)
	assert.Contains(t, done.stderr, "Rebuilding mitos-default-shell")
	assert.Contains(t, term.mitos("doctor"), "boot/mine")
}

func TestCLIDemo(t *testing.T) {
	t.Parallel()
	term := newTerminal(t)
	demo := term.program("demo")
	require.Zero(t, demo.code, demo.stderr)
	for _, answer := range []string{`len\(rolls\) += (6\.9|7\.0)`, `rolls\[:, 1\]\) += 6[67]\d{4} `, `argmax\(\) = 7 `, `share one copy of \d{3} MiB`} {
		assert.Regexp(t, answer, demo.stdout)
	}
	assert.Empty(t, names(term.home.VMs()))
}

func TestSetupInstallsFirecrackerOnAKVMHost(t *testing.T) {
	t.Parallel()
	term := newTerminal(t)
	mirror := releasetest.Mirror(t, firecracker.Release, false)
	term.env = []string{"MITOS_VMM=auto", "MITOS_FIRECRACKER=", firecracker.MirrorVariable + "=" + mirror}
	_, onPath := exec.LookPath("firecracker")
	term.try("setup", "--pack", "missing").requireFailure(t, api.CodeInvalidInput, "missing")

	_, err := os.Stat(filepath.Join(term.home.Firecracker(), firecracker.Release, "jailer"))
	require.Equal(t, vmm.CheckKVM() == nil && onPath != nil, err == nil, "Firecracker is installed only if the host has KVM and lacks Firecracker")
	if err == nil {
		assert.Regexp(t, `ok +vmm +firecracker`, term.try("doctor").stdout) // the mirror's fake Firecracker cannot boot a guest
	}
}
