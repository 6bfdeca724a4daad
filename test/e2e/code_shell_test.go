package e2e

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

func TestAgentShellCellsAreTypedLines(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	debian := n.python()
	check := func(shell string, b *testSandbox, checks ...func(notebook)) {
		t.Log("checking", shell)
		sh := notebook{b, api.CodeContext{Language: api.LanguageShell, Context: shell}}
		for _, check := range append(checks, checkErrexit, checkTracing, checkMistakes, checkInterrupts, checkDescriptors, checkRedefinitions, checkOrphanEnds) {
			check(sh)
		}
	}
	check("busybox", n.shell(), checkErrexitKeepsJobs)
	check("bash", debian, checkErrexitKeepsJobs, checkBash)
	debian.sh("rm $(which -a bash) || ! which bash")
	check("dash", debian, func(sh notebook) { require.Equal(t, "/usr/bin/dash", sh.eval("readlink /proc/$$/exe")) })
}

// exits runs a cell that must fail with a status, and must print nothing on stdout.
func (n notebook) exits(status, code string) {
	n.node.t.Helper()
	result := n.fails("ExitStatus", code)
	assert.Equal(n.node.t, status, result.Error.Value, code)
	assert.Empty(n.node.t, result.Stdout, code)
}

func checkErrexit(sh notebook) {
	t := sh.node.t
	sh.eval("set -eu; kept=yes; inner() { (exit 5); (echo on); }; outer() { inner; echo on; }")
	sh.exits("1", "grep absent /dev/null; echo on")
	sh.exits("5", "outer > log; (echo on)")
	sh.exits("1", "(false; echo on); echo on")
	assert.Contains(t, sh.fails("ExitStatus", "echo $missing").Stderr, "missing")
	sh.exits("1", "false; echo on")
	assert.Equal(t, "yes", sh.eval("false || cat log; echo $kept"))
	assert.Equal(t, "on", sh.eval("set +e; false; echo on"))
	assert.Contains(t, sh.fails("ExitStatus", "echo $missing").Stderr, "missing")
	sh.eval("set +u")
}

func checkErrexitKeepsJobs(sh notebook) {
	sh.eval("set -eo pipefail; trap 'echo cleaned' EXIT; (exit 7) & job=$!")
	sh.exits("1", "false | cat; echo on")
	sh.exits("7", "wait $job")
	assert.Equal(sh.node.t, "cleaned\n", sh.fails(api.CodeErrorDied, "exit").Stdout)
}

func checkBash(sh notebook) {
	t := sh.node.t
	sh.eval("declare -A table=([a]=1)")
	sh.run("shift 1 2") // bash abandons everything that it is running
	assert.Equal(t, "1 main", sh.eval(`[[ $BASH_SOURCE == "$0" ]] && echo ${table[a]} main`))
	assert.Equal(t, "FIRST", sh.eval("exec 7>&1 > >(tee copy | sed -u 's/.*/\\U&/'); echo first"))
	assert.Equal(t, "SECOND", sh.eval("echo second"))
	sh.eval("exec >&7")
}

func checkTracing(sh notebook) {
	t := sh.node.t
	sh.eval("set -ax")
	traced := sh.run("echo hi")
	assert.Equal(t, "hi\n", traced.Stdout)
	assert.Regexp(t, `^\++ echo hi\n$`, traced.Stderr)
	assert.NotContains(t, sh.run("set +ax; env").Stdout, "_mitos")
	sh.eval("set -v")
	assert.NotContains(t, sh.run("set +v").Stderr, "_mitos")
}

func checkMistakes(sh notebook) {
	t := sh.node.t
	sh.eval("set -- one two; readonly fixed=1")
	for _, mistake := range []string{`echo "open`, "echo $(", "fixed=2", "echo ${missing:?}", "echo $((1 / 0))", ". ./absent"} {
		assert.NotContains(t, sh.fails("ExitStatus", mistake).Stderr, "_mitos", mistake)
	}
	sh.run("break")
	sh.run("cat << END")
	sh.exits("3", "return 3; echo on")
	assert.Equal(t, "3 two", sh.eval("echo $? $2"))
}

func checkInterrupts(sh notebook) {
	sh.eval("trap - INT; nap() { sh -c 'echo up; exec sleep 600'; echo on; }")
	result := sh.during("while :; do nap; done; echo on", sh.interrupt)
	require.NotNil(sh.node.t, result.Error)
	assert.Equal(sh.node.t, "KeyboardInterrupt", result.Error.Name)
	assert.Equal(sh.node.t, "up\n", result.Stdout)
}

func checkDescriptors(sh notebook) {
	t := sh.node.t
	sh.eval("exec 3> three 4> four 5> five 6>&1 7>&2")
	assert.Empty(t, sh.eval("exec > hidden 2>&1; echo 3 >&3; echo 4 >&4; echo 5 >&5"))
	assert.Empty(t, sh.eval("echo unseen"))
	sh.eval("exec >&- 2>&-")
	sh.exits("1", "false")
	assert.Equal(t, "3\n4\n5\nunseen", sh.eval("exec >&6 2>&7; cat three four five hidden"))
}

func checkRedefinitions(sh notebook) {
	t := sh.node.t
	sh.eval("printf() { echo mine; }; read() { :; }; test() { false; }; command() { :; }; alias eval=false greet='echo hello'; IFS=m; PATH=/absent")
	request := sh.request(`greet "$LENT"; printf`)
	request.Env = map[string]string{"fixed": "2", "LENT": "from me"}
	assert.Equal(t, "hello from me\nmine\n", sh.send(request).Stdout)
	assert.Equal(t, "1 unset", sh.eval("echo $fixed ${LENT-unset}"))
}

// checkOrphanEnds kills the driver's first process, which must not leave the shell running.
func checkOrphanEnds(sh notebook) {
	pids := strings.Fields(sh.eval("echo $PPID $$"))
	sh.sh("kill -9 " + pids[0] + "; while [ -e /proc/" + pids[1] + " ]; do :; done")
	sh.fails(api.CodeErrorDied, ":")
}
