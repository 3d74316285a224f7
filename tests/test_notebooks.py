"""The notebooks run, at a small size, and are stored with their plots."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def plots(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@each_notebook
def test_stored_with_plots_and_without_warnings(path):
    notebook = nbformat.read(path, as_version=4)
    assert plots(notebook)
    assert not [o for o in outputs(notebook) if "ename" in o or o.get("name") == "stderr"]


@pytest.mark.slow
@each_notebook
def test_runs(path, monkeypatch, tmp_path):
    monkeypatch.setenv("MDE_SMALL", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    stored = plots(notebook)
    NotebookClient(notebook, resources={"metadata": {"path": str(tmp_path)}}).execute()
    assert plots(notebook) == stored
    assert not [o for o in outputs(notebook) if "nan" in o.get("text", "").split()]
