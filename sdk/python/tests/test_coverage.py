import json
import re
from pathlib import Path

import pytest

import mitos
from environment import WITHOUT

TESTS = Path(__file__).parent


def test_every_scenario_has_a_test():
    scenarios = json.loads((TESTS.parents[1] / "scenarios.json").read_text())
    sources = "".join(path.read_text() for path in TESTS.glob("test_*.py"))
    assert set(scenarios) - set(re.findall(r"^def test_(\w+)", sources, re.MULTILINE)) == set()
    assert WITHOUT - {*scenarios, "preview"} == set()


@pytest.mark.parametrize("name", [name.removeprefix("Async") for name in mitos.__all__ if name.startswith("Async")])
def test_a_sync_class_has_every_member_of_its_async_class(name):
    public = {member for member in dir(getattr(mitos, f"Async{name}")) if not member.startswith("_")}
    assert public - set(dir(getattr(mitos, name))) == set()
