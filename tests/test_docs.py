"""The examples in the docs run, and the public names are the documented ones."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mde_jax as mde

ROOT = Path(__file__).parent.parent


@pytest.mark.slow
def test_the_guide(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs/guide.md").read_text(), re.S):
        exec(block, names)
    truth = names["simulator"](np.array(names["theta"]))
    for emulator in (names["emulator"], names["untuned"]):
        np.testing.assert_allclose(emulator(names["theta"]), truth, atol=0.05)


def test_every_public_name_is_documented():
    text = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    assert all(getattr(mde, name).__doc__ and name in text for name in mde.__all__)


def test_the_core_sets_no_option_and_imports_no_tables_or_plots():
    code = (
        "import sys, jax, mde_jax as mde; mde.fit, mde.load, mde.calibrate;"
        "print(jax.config.jax_enable_x64, {'pandas', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False set()"
