"""The examples in the docs give right results."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import systems
from numpy.testing import assert_allclose

import mde_jax as mde

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


def run(page):
    names = {"__name__": __name__}
    for number, block in enumerate(blocks(page)):
        exec(compile(block, f"{page.name}, example {number}", "exec"), names)
    return names


def slopes(function, at):
    return np.array([function(at + h) - function(at - h) for h in 1e-5 * np.eye(len(at))]) / 2e-5


@pytest.mark.slow
def test_the_readme(learnt, tmp_path, monkeypatch):
    given = systems.reservoir_runs()
    names, labels = pd.Index(given.param_names, name="name"), pd.Index(given.run_names, name="run")
    times = pd.Index(given.times, name="time")
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(given.params, labels, names).to_csv("params.csv")
    pd.DataFrame(given.outputs.T, times, labels).to_csv("outputs.csv")
    pd.DataFrame(given.forcing, times - 1, ["rain"]).to_csv("forcing.csv")
    pd.DataFrame(given.bounds, names, ["lower", "upper"]).to_csv("bounds.csv")

    def fit(runs):
        """These are the runs that `learnt` was fitted to."""
        for part in ("params", "outputs", "times", "forcing", "bounds"):
            assert_allclose(getattr(runs, part), getattr(given, part), rtol=1e-12)
        return learnt

    monkeypatch.setattr(mde, "fit", fit)
    found = run(ROOT / "README.md")
    theta = found["theta"]
    errors = abs(found["mean"] - systems.reservoir(theta))
    assert errors.max() < 0.05 and (errors < 4 * found["std"]).all()
    assert_allclose(found["slope"], slopes(lambda p: systems.reservoir(p).max(), theta), rtol=0.05)
    later = systems.reservoir(theta, np.tile(systems.RAIN, (3, 1)))
    assert np.linalg.norm(found["later"] - later) < 0.2 * np.linalg.norm(later)
    assert_allclose(found["best"], given.params[0], rtol=0.01)


@pytest.mark.slow
def test_the_guide(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = run(ROOT / "docs/guide.md")
    simulator, theta = found["simulator"], np.array(found["theta"])
    for flow in (found["flow"], found["emulator"](theta), found["untuned"](theta)):
        assert_allclose(flow, simulator(theta), atol=0.05)
    assert_allclose(found["by_params"], slopes(lambda p: max(simulator(p)), theta), rtol=0.05)
    assert_allclose([found["flows"], found["long"][:30]], [found["flow"]] * 2, rtol=1e-8)
    peaks = [max(simulator(row)) for row in found["many"][:20]]
    assert_allclose(found["peaks"][:20], peaks, rtol=0.02)
    found["rain"] = 1.2 * found["rain"]  # the simulator reads it
    error = np.linalg.norm(found["mean"] - np.array(simulator(theta)))
    assert error < 0.3 * np.linalg.norm(found["flow"] - np.array(simulator(theta)))


def test_every_call_in_the_docs_fits_its_signature():
    nodes = [node for page in PAGES for code in blocks(page) for node in ast.walk(ast.parse(code))]
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    calls = [call for call in calls if re.fullmatch(r"mde[.\w]+", ast.unparse(call.func))]
    assert len(calls) > 20
    for call in calls:
        function = eval(ast.unparse(call.func))
        signature = inspect.signature(function)
        signature.bind_partial(*call.args, **{each.arg: None for each in call.keywords if each.arg})


def test_the_core_sets_no_option_and_imports_no_tables_or_plots():
    code = (
        "import sys, jax, mde_jax as mde; mde.fit, mde.load, mde.calibrate;"
        "print(jax.config.jax_enable_x64, {'pandas', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False set()"
