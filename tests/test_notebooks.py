"""The notebooks, run at a small size, agree with their simulators and with what is stored."""

import json
import re
import warnings
from pathlib import Path
from types import SimpleNamespace

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def cells(path):
    found = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return [cell for cell in found if cell["cell_type"] == "code"]


def outputs(path):
    return [output for cell in cells(path) for output in cell["outputs"]]


def plots(outputs):
    return sum("image/png" in output.get("data", {}) for output in outputs)


def printed(cell):
    return "".join("".join(o["text"]) for o in cell["outputs"] if o.get("name") == "stdout")


def wording(text):
    return re.sub(r"-?\d[\d.]*(e[+-]?\d+)?|\s", "", text)


def run(path, capsys):
    """The notebook's variables. Each cell must print and plot as stored, and give no warning."""
    names = {"__name__": __name__}
    plt.switch_backend("agg")
    for number, cell in enumerate(cells(path)):
        source, where = "".join(cell["source"]), f"{path.name}, cell {number}"
        plt.close("all")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            warnings.filterwarnings("ignore", ".* is non-interactive")  # plt.show() with no screen
            exec(compile(source, where, "exec"), names)
        text, complaints = capsys.readouterr()
        seen = [str(w.message) for w in caught if w.category in (UserWarning, RuntimeWarning)]
        assert not seen and not complaints, f"{where} warns"
        assert not re.search(r"\bnan\b", text), f"{where} prints NaN"
        # The library's own figures are a cell's result, and pyplot does not know them.
        drawn = [each for each in cell["outputs"] if each.get("output_type") != "execute_result"]
        assert len(plt.get_fignums()) == plots(drawn), f"{where} plots otherwise"
        # A summary has other lines at the small size.
        form = bool if "summary()" in source else wording
        assert form(text) == form(printed(cell)), f"{where} prints otherwise"
    plt.close("all")
    return SimpleNamespace(**names)


def distance(found, truth):
    return np.linalg.norm(np.asarray(found) - truth)


def the_paper(n):
    guess = n.runs.outputs.mean(axis=0)
    assert distance(n.errors, 0) < 0.2 * distance(guess, n.unseen.outputs)


def your_own_ode(n):
    assert distance(n.mean, n.truth) < 0.2 * distance(n.alone, n.truth)


def calibration(n):
    assert n.refined.nse[0] > 0.98
    assert (abs(n.posterior.params.mean(0) - n.truth) < 3 * n.posterior.params.std(0)).all()
    assert (n.posterior.params.std(0) < 0.25 * np.ptp(n.bounds, axis=1)).all()
    measured = np.isfinite(n.observed)
    assert 0.8 < ((n.lower < n.observed) & (n.observed < n.upper))[measured].mean() < 0.99


def batches_and_sensitivity(n):
    exact = np.array([n.simulator(row).max() for row in n.many[:32]])
    assert distance(n.peaks[:32], exact) < 0.2 * distance(exact.mean(), exact)
    assert np.argmax(n.indices.total[:, np.argmax(n.runs.outputs.mean(0))]) == 3


def inside_other_models(n):
    assert n.model.rate == pytest.approx(0.3, abs=0.03)
    assert abs(jax.vmap(n.model.correction)(n.grid) - n.missed(n.grid)).max() < 0.1
    np.testing.assert_allclose(n.sampler.get_samples()["runoff"].mean(0), n.shares, atol=0.05)


def control(n):
    assert n.cost(n.after) < 0.85 * n.cost(n.before)
    assert distance(n.expected, n.after) < 0.2 * distance(n.after, 0)


def flooding_at_every_manhole(n):
    assert n.flooded.any() and not n.flooded.all()
    assert distance(n.chance, n.flooded) < 0.6 * distance(n.flooded.mean(), n.flooded)


@each_notebook
def test_stored_with_plots_and_without_warnings(path):
    assert plots(outputs(path))
    assert [cell["execution_count"] for cell in cells(path)] == [*range(1, len(cells(path)) + 1)]
    assert not [o for o in outputs(path) if "ename" in o or o.get("name") == "stderr"]


@pytest.mark.slow
@each_notebook
def test_results(path, monkeypatch, tmp_path, capsys):
    """The check of `1_the_paper.ipynb` is `the_paper`, which gets the notebook's variables."""
    check = globals()[path.stem.split("_", 1)[1]]
    monkeypatch.setenv("MDE_SMALL", "1")
    monkeypatch.chdir(tmp_path)
    with plt.rc_context():
        check(run(path, capsys))


@pytest.mark.parametrize(
    ("source", "fault"),
    [
        ("import warnings; warnings.warn('few runs'); print('RMSE 2')", "warns"),
        ("print('RMSE', float('nan'))", "prints NaN"),
        ("print('NSE 0.5')", "prints otherwise"),
        ("import matplotlib.pyplot as plt; plt.figure(); print('RMSE 2')", "plots otherwise"),
    ],
)
def test_a_cell_that_differs_from_what_is_stored_is_found(source, fault, tmp_path, capsys):
    stored = [{"name": "stdout", "text": ["RMSE 0.5\n"]}]
    path = tmp_path / "stale.ipynb"
    cell = {"cell_type": "code", "source": [source], "outputs": stored}
    path.write_text(json.dumps({"cells": [cell]}))
    with pytest.raises(AssertionError, match=fault):
        run(path, capsys)
