import threading

from mitos import CodeContext
from support import TEST_TIMEOUT, fails_with


def test_code_state(python):
    assert python.run_code("x = 20").text is None
    assert python.run_code("x * 2 + 2").text == "42"

    out, err = [], []
    cell = python.run_code(
        "import sys; print('€'); print(x, file=sys.stderr)", on_stdout=out.append, on_stderr=err.append
    )
    assert ("".join(out), "".join(err)) == (cell.stdout, cell.stderr) == ("€\n", "20\n")

    assert python.run_code("import asyncio\nawait asyncio.sleep(0, x)").text == "20"
    assert python.run_code("import os; os.environ['WORD']", env={"WORD": "here"}).text == "'here'"


def test_code_errors(python, in_background):
    error = python.run_code("x = 1\nraise ValueError('no good')").error
    assert (error.name, error.value) == ("ValueError", "no good")
    assert "raise ValueError" in error.traceback

    cell = python.run_code("while True: pass", timeout=2)
    assert (cell.error.name, cell.timed_out) == ("TimeoutError", True)
    assert python.eval("x") == "1"

    started = threading.Event()
    endless = in_background(python.run_code, "print()\nwhile True: pass", on_stdout=lambda _: started.set())
    assert started.wait(TEST_TIMEOUT)
    python.interrupt()
    assert endless.result().error.name == "KeyboardInterrupt"
    assert python.eval("x") == "1"


def test_code_rich_results(pandas, tmp_path):
    table = pandas.run_code("pd.DataFrame({'n': [1.5, float('nan')]})", timeout=TEST_TIMEOUT)
    forms = {result.mime: result for result in table.results}
    assert "<table" in forms["text/html"].data
    assert forms["application/json"].json()["data"] == [[1.5], [None]]
    assert table._repr_html_().startswith('<iframe sandbox=""')

    streamed = []
    plot = pandas.run_code("plt.plot([1, 4, 9]);", on_result=streamed.append, timeout=TEST_TIMEOUT)
    assert streamed == plot.results
    [png] = [result for result in plot.results if result.mime == "image/png"]
    png.save(tmp_path / "plot.png")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert '<img src="data:image/png;base64,' in plot._repr_html_()


def test_code_contexts(python):
    python.run_code("x = 1")
    assert python.run_code("x", context="other").error.name == "NameError"

    python.run_code("cd /tmp", language="shell")
    assert python.run_code("pwd", language="shell").stdout == "/tmp\n"
    assert {CodeContext("python", "other"), CodeContext("shell", "default")} < set(python.contexts())

    python.reset_context(language="shell")
    assert python.run_code("pwd", language="shell").stdout == "/workspace\n"
    with fails_with("KernelUnavailable"):
        python.run_code("1", language="javascript")


def test_dead_interpreter(python):
    assert python.run_code("import os; os._exit(1)").error.name == "InterpreterDied"
    assert python.eval("1 + 1") == "2"
