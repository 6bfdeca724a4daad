package e2e

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	oci "mitos.run/mitos/test/ocitest"
	"mitos.run/mitos/test/testbed"
)

func (n *node) python() *testSandbox {
	n.t.Helper()
	return n.create(api.CreateRequest{Image: "python"})
}

// notebook runs code cells in one of a sandbox's interpreters.
type notebook struct {
	*testSandbox
	api.CodeContext
}

func (b *testSandbox) in(language string) notebook {
	return notebook{b, api.CodeContext{Language: language}}
}

func (b *testSandbox) py() notebook { return b.in("") }

func (n notebook) request(code string) api.CodeRequest {
	return api.CodeRequest{Code: code, CodeContext: n.CodeContext, TimeoutMS: waitLimit.Milliseconds()}
}

func (n notebook) send(request api.CodeRequest) api.CodeResult {
	n.node.t.Helper()
	result, err := n.api().RunCode(n.node.t.Context(), request, nil)
	require.NoError(n.node.t, err)
	return result
}

func (n notebook) run(code string) api.CodeResult {
	n.node.t.Helper()
	return n.send(n.request(code))
}

// eval runs a cell that must succeed. It returns the cell's value, or the cell's output if there is no value.
func (n notebook) eval(code string) string {
	n.node.t.Helper()
	result := n.run(code)
	require.Nil(n.node.t, result.Error, code)
	require.Empty(n.node.t, result.Stderr, code)
	if result.Text == nil {
		return strings.TrimSuffix(result.Stdout, "\n")
	}
	return *result.Text
}

func (n notebook) fails(name, code string) api.CodeResult {
	n.node.t.Helper()
	result := n.run(code)
	require.NotNil(n.node.t, result.Error, code)
	require.Equal(n.node.t, name, result.Error.Name, result.Error)
	return result
}

func (n notebook) timesOut(code string) api.CodeResult {
	n.node.t.Helper()
	request := n.request(code)
	request.TimeoutMS = sized[int64](1000, 10_000)
	result := n.send(request)
	require.True(n.node.t, result.TimedOut, code)
	return result
}

// during runs a cell, and calls act when the cell first prints something.
func (n notebook) during(code string, act func()) api.CodeResult {
	n.node.t.Helper()
	result, err := n.api().RunCode(n.node.t.Context(), n.request(code), func(api.Event) error {
		act()
		act = func() {}
		return nil
	})
	require.NoError(n.node.t, err)
	return result
}

func (n notebook) interrupt() {
	require.NoError(n.node.t, n.api().InterruptCode(n.node.t.Context(), n.CodeContext))
}

// displayData returns the data of the result's only display with this MIME type.
func displayData(t *testing.T, result api.CodeResult, mime string) string {
	t.Helper()
	require.Nil(t, result.Error)
	require.Empty(t, result.Stderr)
	var found []string
	for _, shown := range result.Results {
		if shown.Mime == mime {
			found = append(found, shown.Data)
		}
	}
	require.Len(t, found, 1, "%s in %.500v", mime, result.Results)
	return found[0]
}

func requirePNG(t *testing.T, result api.CodeResult) {
	t.Helper()
	picture, err := base64.StdEncoding.DecodeString(displayData(t, result, "image/png"))
	require.NoError(t, err)
	require.Equal(t, "\x89PNG", string(picture[:4]))
}

func TestAgentPythonCells(t *testing.T) {
	t.Parallel()
	b := newNode(t).create(api.CreateRequest{Env: map[string]string{"A": "sandbox", "B": "sandbox"}})
	py := b.py()
	contexts, err := b.api().CodeContexts(t.Context())
	require.NoError(t, err)
	require.Equal(t, []api.CodeContext{{Language: "python", Context: "default"}}, contexts, "the interpreter is already running in the template")
	processes, err := b.api().Processes(t.Context())
	require.NoError(t, err)
	require.Empty(t, processes)

	assert.Nil(t, py.run("import os, sys; x = 20").Text)
	assert.Equal(t, "42", py.eval("\ufeffy = x * 2\r\ny + 2\r\n"))
	assert.Nil(t, py.run("y;").Text)
	assert.Equal(t, "'done'", py.eval("import asyncio\nawait asyncio.sleep(0, 'done')"))
	assert.Equal(t, "[1, 4]", py.eval("import multiprocessing\ndef f(n): return n * n\nwith multiprocessing.Pool(1) as p: r = p.map(f, [1, 2])\nr"))
	assert.Equal(t, "3000000", py.eval("len('"+strings.Repeat("€", 3e6)+"')"))
	b.write("mine.py", "z = 7")
	assert.Equal(t, "7", py.eval("import mine; mine.z"))

	printed := py.run(`print("a\0b"); os.system("echo child; echo err >&2"); print("€" * 700_000, end="")`)
	assert.True(t, printed.Stdout == "a\x00b\nchild\n"+strings.Repeat("€", 700_000), "%.50q", printed.Stdout)
	assert.Equal(t, "err\n", printed.Stderr)
	assert.True(t, py.run("os.write(1, bytes(17 << 20))").Truncated)

	request := py.request("os.environ['A'] + os.environ['B']")
	request.Env = map[string]string{"B": "cell"}
	assert.Equal(t, "'sandboxcell'", *py.send(request).Text)
	py.eval("os.environ['A'] = 'mine'")
	assert.Equal(t, "'minesandbox'", py.eval(request.Code))

	raised := py.fails("ZeroDivisionError", "def g():\n    return 1 / 0\ng()").Error
	assert.Equal(t, "division by zero", raised.Value)
	assert.Contains(t, raised.Traceback, "return 1 / 0")
	assert.NotContains(t, raised.Traceback, "mitos")
	py.fails("SyntaxError", "def (")
	py.fails("EOFError", "input()")
	py.fails("SystemExit", "sys.exit(3)")

	other := notebook{b, api.CodeContext{Context: "other"}}
	other.fails("NameError", "x")
	assert.Equal(t, "20", py.eval("x"))
	other.eval("x = 1")
	require.NoError(t, b.api().ResetCode(t.Context(), other.CodeContext))
	other.fails("NameError", "x")
}

func TestAgentPythonInterruptsAndDeaths(t *testing.T) {
	t.Parallel()
	b := newNode(t).python()
	py := b.py()
	py.eval("import asyncio, os, signal, time; x = 1")
	for _, endless := range []string{"while True: pass", "await asyncio.sleep(600)", "while True: print('y' * 1000)"} {
		assert.Equal(t, api.CodeErrorTimeout, py.timesOut(endless).Error.Name, endless)
	}
	assert.Equal(t, "KeyboardInterrupt", py.during("print('up'); time.sleep(600)", func() {
		assert.Contains(t, py.timesOut("x = 2").Error.Value, "earlier cell")
		py.interrupt()
	}).Error.Name)
	py.interrupt()

	errGone := errors.New("hang up")
	_, err := b.api().RunCode(t.Context(), py.request("print('up'); time.sleep(600)"), func(api.Event) error { return errGone })
	require.ErrorIs(t, err, errGone)
	assert.Equal(t, "1", py.eval("x"))

	assert.Equal(t, "last\n", py.fails(api.CodeErrorDied, "print('last'); os._exit(1)").Stdout)
	pid := py.eval("import os, signal; os.getpid()")
	b.sh("kill -9 " + pid + "; while [ -e /proc/" + pid + " ]; do :; done")
	assert.Contains(t, py.fails(api.CodeErrorDied, "1").Error.Value, "not run")
	py.eval("import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)")
	assert.Equal(t, api.CodeErrorDied, py.timesOut("while True: pass").Error.Name)
	assert.Equal(t, "2", py.eval("1 + 1"))
}

func TestAgentRichResults(t *testing.T) {
	t.Parallel()
	py := newNode(t).python().py()
	table := py.run(`import pandas as pd, matplotlib.pyplot as plt
pd.DataFrame({"x": [float("nan"), float("inf"), 1.5], "day": pd.to_datetime(["2020-01-02", None, "2021-03-04"])})`)
	assert.Contains(t, displayData(t, table, "text/html"), "<table")
	assert.JSONEq(t, `{"columns": ["x", "day"], "index": [0, 1, 2],
		"data": [[null, "2020-01-02T00:00:00.000"], [null, null], [1.5, "2021-03-04T00:00:00.000"]]}`, displayData(t, table, "application/json"))
	assert.JSONEq(t, `{"a": [null, "2020-01-02"]}`, displayData(t, py.run(`import datetime; {"a": [float("nan"), datetime.date(2020, 1, 2)]}`), "application/json"))

	for _, plot := range []string{"plt.plot([1, 2]); plt.show()", "%matplotlib inline\nplt.plot([1, 2])", "fig, ax = plt.subplots(); fig"} {
		requirePNG(t, py.run(plot))
	}
	assert.Contains(t, displayData(t, py.run(`plt.rcParams["savefig.format"] = "svg"; plt.plot([1, 2]);`), "image/svg+xml"), "<svg")

	shown := py.run("from IPython.display import HTML\ndisplay(HTML('<b>hi</b>'))\n5")
	assert.Contains(t, shown.Results, api.Display{Mime: "text/html", Data: "<b>hi</b>", More: true})
	assert.Contains(t, shown.Results, api.Display{Mime: "text/plain", Data: "5", Index: 1, Main: true})
	assert.Equal(t, "hi", py.eval("!echo hi"))
}

func TestAgentPythonWithoutIPython(t *testing.T) {
	t.Parallel()
	b := newNode(t).create(api.CreateRequest{Env: map[string]string{"PYTHONPATH": "/app"}})
	b.write("/app/IPython.py", "raise ImportError")
	py := b.py()
	py.fails("SyntaxError", "!echo hi")
	assert.Equal(t, "<i>x</i>", displayData(t, py.run("class A:\n    def _repr_html_(self): return '<i>x</i>'\nA()"), "text/html"))
	requirePNG(t, py.run("import matplotlib.pyplot as plt; plt.plot([1, 2]); plt.show()"))
}

func TestForkedInterpretersKeepVariablesAndDiverge(t *testing.T) {
	t.Parallel()
	parent := newNode(t).python()
	parent.py().eval("import random, numpy as np; x = 42; random.seed(1); np.random.seed(1); free, fixed = np.random.default_rng(), random.Random(1)")
	draws := map[string]bool{}
	children := parent.fork(sized(8, 2))
	for _, child := range children {
		numbers := strings.Fields(child.py().eval("print(x, fixed.random(), random.random(), np.random.random(), free.random())"))
		require.Equal(t, []string{"42", "0.13436424411240122"}, numbers[:2])
		for _, number := range numbers[2:] {
			draws[number] = true
		}
		child.terminate()
	}
	require.Len(t, draws, 3*len(children))

	var child *testSandbox
	running := parent.py().during("import os, time; print('up')\nwhile not os.path.exists('go'): time.sleep(0.1)\ndrawn = random.random(); print('down'); drawn", func() {
		child = parent.fork(1)[0]
		parent.write("go", "")
	})
	require.Equal(t, "up\ndown\n", running.Stdout)
	require.Equal(t, "0.13436424411240122", *running.Text, "the parent keeps its seed")
	child.write("go", "")
	later := child.py().run("drawn")
	require.Empty(t, later.Stdout, "the inherited cell's output does not reach a later cell")
	require.NotEqual(t, *running.Text, *later.Text)
}

func TestAgentShellCells(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	for _, image := range []string{"shell", "python"} {
		b := n.create(api.CreateRequest{Image: image, Env: map[string]string{"A": "it's\nfine"}})
		sh := b.in(api.LanguageShell)
		sh.eval("cd /tmp; x='a b'\ngreet() { echo \"hi $1\"; }")
		request := sh.request(`greet "$x"; pwd; echo "$A" "$B"; cat`)
		request.Env = map[string]string{"B": "$(cell)"}
		assert.Equal(t, "hi a b\n/tmp\nit's\nfine $(cell)\n", sh.send(request).Stdout, image)
		assert.Equal(t, "unset", sh.eval("echo ${B-unset}"))
		assert.Equal(t, "7", sh.fails("ExitStatus", "(exit 7)").Error.Value)
		sh.fails("ExitStatus", "if")
		for _, endless := range []string{"sleep 600; echo on", "while :; do :; done"} {
			result := sh.timesOut(endless)
			assert.Equal(t, api.CodeErrorTimeout, result.Error.Name, image)
			assert.Empty(t, result.Stdout, image)
		}
		sh.interrupt()
		children := b.fork(2)
		assert.NotEqual(t, children[0].in(api.LanguageShell).eval("echo $RANDOM $RANDOM"), children[1].in(api.LanguageShell).eval("echo $RANDOM $RANDOM"))
		assert.Equal(t, "a b", sh.eval("echo $x"))
		sh.fails(api.CodeErrorDied, "exit")
		assert.Equal(t, "/workspace", sh.eval("pwd"))
	}
}

func TestAgentMissingInterpreters(t *testing.T) {
	t.Parallel()
	b := newNode(t).shell()
	for _, language := range []string{"", api.LanguageJavaScript, "cobol"} {
		_, err := b.api().RunCode(context.Background(), b.in(language).request("1"), nil)
		requireCode(t, api.CodeKernelUnavailable, err)
	}
}

// nodeImage makes an image from the host's Node.js and its libraries.
func nodeImage(t *testing.T) string {
	program, err := exec.LookPath("node")
	if err != nil {
		testbed.Skip(t, "Node is not installed")
	}
	libraries, err := exec.Command("ldd", program).Output()
	require.NoError(t, err)
	files := map[string]string{"usr/bin/node": program}
	for _, path := range regexp.MustCompile(`/\S+`).FindAllString(string(libraries), -1) {
		files[path[1:]] = path
	}
	var entries []oci.Entry
	for name, source := range files {
		content, err := os.ReadFile(source)
		require.NoError(t, err)
		entries = append(entries, oci.File(name, 0o755, string(content)))
	}
	return oci.Layout(t, t.TempDir(), oci.Image(t, "amd64", v1.Config{User: "1234", WorkingDir: "/srv"}, oci.Layer(t, types.OCIUncompressedLayer, entries...)))
}

func checkImports(js notebook) {
	t := js.node.t
	js.write("x.mjs", "export const one = await 1; export default 2")
	js.write("data.json", `{"three": 3}`)
	js.write("app/node_modules/four/index.js", "exports.four = 4")
	for _, cell := range [][2]string{
		{"import {sep} from 'node:path'; sep", "'/'"},
		{"(await import('./x.mjs')).one", "1"},
		{"console.log(two, first, all.one)\nimport two, {\n  one as first,\n} from './x.mjs'\nimport * as all from './x.mjs'", "2 1 1"},
		{"import two from './x.mjs'; export const sum = two + first; export default sum", "3"},
		{"process.removeAllListeners('warning'); process.chdir('app')", ""},
		{"import data from '../data.json' assert {type: 'json'}; import {four} from 'four'; data.three + four", "7"},
		{"console.log(\"import('a')\", /import(b)/, import.meta.dirname, __dirname, require.main === module)", "import('a') /import(b)/ /srv/app /srv true"},
		{"import {randomUUID} from 'crypto'; randomUUID === require('crypto').randomUUID", "true"},
	} {
		assert.Equal(t, cell[1], js.eval(cell[0]), cell[0])
	}
	assert.Contains(t, js.fails("SyntaxError", "import {absent} from 'os'").Error.Value, "no export named 'absent'")
	assert.Contains(t, js.fails("SyntaxError", "import os from 'os'\nlet (").Error.Value, "(2:")
	assert.Regexp(t, `at cell-\d+:4:7$`, js.fails("Error", "import {\n  EOL,\n} from 'os'\nthrow new Error()").Error.Traceback)
	assert.Equal(t, api.CodeErrorTimeout, js.timesOut("import os from 'os'; for (;;);").Error.Name)
}

func TestImageWithNode(t *testing.T) {
	t.Parallel()
	b := newNode(t).create(api.CreateRequest{Image: nodeImage(t), Env: map[string]string{"A": "sandbox"}})
	js := b.in(api.LanguageJavaScript)
	assert.Nil(t, js.run("const x = 1").Text)
	assert.Equal(t, "42", js.eval("const x = await Promise.resolve(41); x + 1 // declared again"))
	assert.Equal(t, "1234 /srv sandbox", js.eval("console.log(process.getuid(), process.cwd(), process.env.A)"))
	assert.Equal(t, "child", js.eval("void require('child_process').execSync('echo child', {stdio: 'inherit'})"))
	assert.Len(t, js.eval("console.log('y'.repeat(1e6))"), 1e6)
	assert.JSONEq(t, `{"a": [null]}`, displayData(t, js.run("({a: [NaN]})"), "application/json"))
	assert.Equal(t, "<b>", displayData(t, js.run("display('text/html', '<b>')"), "text/html"))
	assert.Equal(t, "no", js.fails("RangeError", "throw new RangeError('no')").Error.Value)
	js.fails("SyntaxError", "let (")
	for _, endless := range []string{"for (;;);", "await new Promise(() => {})"} {
		assert.Equal(t, api.CodeErrorTimeout, js.timesOut(endless).Error.Name, endless)
	}
	js.interrupt()
	checkImports(js)

	const draw = "console.log(x, Math.random(), crypto.randomUUID(), require('crypto').randomBytes(8).toString('hex'))"
	js.eval(draw)
	draws := map[string]bool{}
	for _, child := range b.fork(2) {
		for _, word := range strings.Fields(child.in(api.LanguageJavaScript).eval(draw)) {
			draws[word] = true
		}
	}
	assert.Len(t, draws, 1+2*3, fmt.Sprint(draws))
	js.fails(api.CodeErrorDied, "process.exit(1)")
	assert.Equal(t, "2", js.eval("1 + 1"))
}
