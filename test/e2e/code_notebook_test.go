package e2e

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

func TestPythonTasksRunBetweenCells(t *testing.T) {
	t.Parallel()
	b := newNode(t).python()
	py := b.py()
	status := "/proc/" + py.eval("import asyncio, os, random, time; os.getpid()") + "/status"
	const sigurgOnly = "0000000000400000"
	require.Contains(t, b.sh("grep SigBlk "+status), sigurgOnly, "a restore does not wake an interpreter that has no tasks")

	assert.Equal(t, "1", py.eval("asyncio.run(asyncio.sleep(0, 1))"))
	py.eval(`random.seed(1)
async def draw():
    while not os.path.exists('go'): await asyncio.sleep(0.1)
    with open('drawing', 'w') as file: print(random.random(), file=file)
    os.rename('drawing', 'drawn')
task = asyncio.create_task(draw())`)
	var draws []string
	for _, sandbox := range []*testSandbox{b.fork(1)[0], b} {
		sandbox.write("go", "")
		sandbox.awaitFile("drawn")
		draws = append(draws, sandbox.sh("cat drawn"))
	}
	assert.Equal(t, "0.13436424411240122", draws[1], "the parent keeps its seed")
	assert.NotEqual(t, draws[1], draws[0], "a child's task is reseeded before any cell runs there")

	py.eval("server = await asyncio.start_server(lambda _, writer: (writer.write(b'served'), writer.close()), '127.0.0.1', 8000)")
	assert.Equal(t, "served", b.sh("bash -c 'cat < /dev/tcp/127.0.0.1/8000'"))
	// This ends only once the interpreter, with its loop waiting, has gone a second without waking.
	b.sh("switches() { grep ctxt " + status + `; }; until before=$(switches); sleep 1; [ "$before" = "$(switches)" ]; do :; done`)

	// A task that exits, or that blocks the loop, does not cost the variables.
	py.eval("async def leave(): raise SystemExit\nasync def block(): open('blocked', 'w').close(); time.sleep(600)\ntasks = [asyncio.create_task(f()) for f in (leave, block)]")
	b.awaitFile("blocked")
	py.timesOut("pass")
	py.eval("asyncio.get_event_loop().close()")
	assert.Equal(t, "True", py.eval("await asyncio.sleep(0, task.done())"))
}

func TestAgentPythonNotebookHabits(t *testing.T) {
	t.Parallel()
	b := newNode(t).python()
	py := b.py()
	for _, cell := range [][2]string{
		{"import decimal, signal, sys; 1", "1"},
		{"2", "2"},
		{"_, __", "(2, 1)"},
		{"3;  # hidden", ""},
		{"4  # shown;", "4"},
		{"pwd", "'/workspace'"},
		{"%%capture captured\n5", ""},
		{"captured.stdout, len(captured.outputs)", "('', 1)"},
		{"from __future__ import annotations", ""},
		{"def f(x: Undefined): pass", ""},
		{"import asyncio; await asyncio.sleep(0); decimal.setcontext(decimal.Context(prec=2))", ""},
		{"print(decimal.Decimal(1) / 3)", "0.33"},
		{"sys.stdout.close()", ""},
		{"print('open')", "open"},
		{"exit(keep_kernel=True)", ""},
	} {
		assert.Equal(t, cell[1], py.eval(cell[0]), cell[0])
	}
	assert.Contains(t, py.eval("f?"), "Signature")
	assert.Equal(t, "3", py.fails("SystemExit", "exit(3)").Error.Value)
	assert.Equal(t, "SystemExit(3)", py.eval("sys.last_value"))

	b.write("edited.py", "version = 1")
	py.eval("%load_ext autoreload\n%autoreload 2\nimport edited")
	b.sh("echo version = 22 > edited.py; touch -d tomorrow edited.py")
	assert.Equal(t, "22", py.eval("edited.version"))

	// What a signal's handler raises between cells does not end the interpreter.
	pid := py.eval("import os; signal.signal(signal.SIGUSR1, lambda *_: open('handled', 'w').close() or 1 / 0); signal.signal(signal.SIGINT, signal.SIG_DFL); os.getpid()")
	py.interrupt()
	b.sh("kill -USR1 " + pid)
	b.awaitFile("handled")

	py.eval("get_ipython().ast_node_interactivity = 'all'")
	assert.Equal(t, []api.Display{{Mime: "text/plain", Data: "6"}, {Mime: "text/plain", Data: "7", Index: 1, Main: true}}, py.run("6\n7").Results)

	assert.Equal(t, "on", py.eval("unflushed = open('last', 'w'); _ = unflushed.write('words'); exit(); print('on')"))
	assert.Equal(t, "words", b.sh("cat last"))
	py.fails("NameError", "unflushed")
}
