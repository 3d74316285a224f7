"""A model's own rain, read as a forcing."""

import math
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..jobs.series import SERIES, Forcing, Series
from ..processes import python_command
from .dates import SECOND, elapsed, moment_lines
from .feeds import Feed, used_rain
from .model import Model, replace_cells
from .placing import place_for_run, write_for_run


def swmm_rain(path: Path, feeds: Mapping[str, Feed] | None = None) -> tuple[Forcing, list[str]]:
    """The rain of the model at `path` and its units, in the columns of `feeds` if they suit it."""
    model = Model(path, str(path))
    if not (columns := used_rain(model)):
        raise ValueError(f"{path} uses no rain gauge, so it has no rain to read.")
    unit = str(next(iter(columns.values())).unit)
    gauges = {name: x.elements[:1] for name, x in (feeds or {}).items() if x.kind == "gauge"}
    if gauges and all(model.find("rain gauge", gauge) for [gauge] in gauges.values()):
        columns = {name: Feed(gauge) for name, gauge in gauges.items()}
    return read_rain(model, columns), [unit] * len(columns)


def read_rain(model: Model, columns: Mapping[str, Feed]) -> Forcing:
    """What each column's first gauge records during the simulation, with times in seconds.

    The engine reads it, in a model stripped to its gauges, since it alone knows all its formats.
    """
    gauges = [model.element("rain gauge", rain.elements[0]) for rain in columns.values()]
    step = math.gcd(60, *(model.duration(row[2].text) // SECOND for row in gauges))
    start, end = model.moment("START"), model.moment("END")
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        placed = replace_cells(model.lines, place_for_run(model, work))
        uses = model.uses("RAINFALL")
        lines = ["[OPTIONS]", f"FLOW_UNITS {model.option('FLOW_UNITS', 'CFS')}", "ROUTING_STEP 1"]
        lines += [
            "IGNORE_ROUTING YES",
            *moment_lines("START", start),
            *moment_lines("END", end + SECOND),
        ]
        lines += [f"{kind}_STEP {elapsed(step)}" for kind in ("WET", "DRY", "REPORT")]
        sections = {"RAINGAGES": gauges, "TIMESERIES": model.rows("TIMESERIES"), "FILES": uses}
        for section, rows in sections.items():
            lines += [f"[{section}]", *(placed[row[0].line] for row in rows)]
        lines += ["[OUTFALLS]", "out 0 FREE", "[SUBCATCHMENTS]"]
        lines += [f's{i} "{row[0].text}" out 1 100 1 1 0' for i, row in enumerate(gauges)]
        write_for_run(model, lines, work)
        order = f'{{"gauges": {len(gauges)}, "step": {step}, "end": {(end - start) // SECOND}}}'
        done = subprocess.run(python_command("swmm.child", order), cwd=work, capture_output=True)
        if done.returncode:
            complaint = done.stderr.decode(errors="replace").strip()
            raise ValueError(f"SWMM cannot read the rain of {model.name}: {complaint}")
        series = Series.load(work / SERIES)
    values = series.values / [rain.factor for rain in columns.values()]
    return Forcing(np.append(0.0, series.times), values, tuple(columns), start.isoformat())
