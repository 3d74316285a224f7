import re

import pytest
from commands import call
from matplotlib.image import imread


@pytest.mark.slow
def test_the_demo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    said = call("demo --runs 16 --days 30 --steps 2").stdout
    error, spread = map(float, re.findall(r"([\d.e-]+) mm/d", said))
    assert error < 0.2 * spread and imread("demo.png").std() > 0.05
