"""Calling the command line in process, and reading what it wrote."""

import base64
import csv
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

from click.testing import CliRunner

from mde_jax._cli import main


def call(line, status=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def rows_of(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


class Report(HTMLParser):
    """A page's tags and text, and the text inside its figures."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.drawn = set(), [], []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        if source := dict(attrs).get("src") or dict(attrs).get("href"):
            svg = base64.b64decode(source.removeprefix("data:image/svg+xml;base64,"), validate=True)
            self.drawn += [text.strip() for text in ElementTree.fromstring(svg).itertext()]

    def handle_data(self, data):
        self.texts.append(data)


def without_figures(monkeypatch):
    """Drawing is most of a small calibration's time, and has tests of its own."""
    monkeypatch.setattr("mde_jax._reports.page.Page.figure", lambda *_: None)
    for name in ("events.plot_event", "events.plot_pairs", "calibration.plot_parameters"):
        monkeypatch.setattr(f"mde_jax._reports.{name}", lambda *_, **__: None)


_RESERVOIR = """\
import math
gain, base = (float(word) for word in open("input.txt").read().split()[:2])
with open(LOG, "a") as log:
    log.write(f"{gain} {base}\\n")
assert gain < 5, "too much gain"
flow, kept, rows = 0, math.exp(-0.4), ["time,flow"]
for line in open("rain.csv").readlines()[1:]:
    time, rain = map(float, line.split(","))
    flow = kept * flow + (gain * rain + base) * (1 - kept) / 0.4
    rows.append(f"{time + 1},{flow}")
open("out.csv", "w").write("\\n".join(rows))
"""


def write_reservoir_job(*names, unit="d"):
    """A program with a template and a forcing, here. The result lists the runs made so far."""
    log = Path("started.log").absolute()
    Path("model.py").write_text(_RESERVOIR.replace("LOG", repr(str(log))))
    Path("input.txt").write_text(" ".join("{{" + name + "}}" for name in names))
    Path("job.toml").write_text(
        'command = ["python", "model.py"]\n'
        'templates = ["input.txt"]\n'
        f'forcing = "rain.csv"\noutput = "out.csv"\ntime_unit = "{unit}"\n'
    )
    return lambda: log.read_text().splitlines() if log.exists() else []
