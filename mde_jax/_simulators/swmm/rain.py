"""A model's rain: reading it as a forcing, and putting a forcing in its place."""

import math
import subprocess
import tempfile
from collections.abc import Mapping
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._base import MAX_VALUES, require_at_most
from ..processes import python_command
from ..series import SERIES, Forcing, Series
from ..settings import Settings
from .model import Cell, Model
from .placing import place_for_run, write_for_run

_MM = {"mm/h": 1.0, "in/h": 25.4}
_SECOND, _DAY = timedelta(seconds=1), timedelta(days=1)


class Rain(NamedTuple):
    """One column of forcing."""

    gauges: tuple[str, ...]
    factor: float = 1.0  # from the column's values to the model's intensity
    unit: str | None = None


def rain_unit(model: Model) -> str:
    return "mm/h" if model.is_metric else "in/h"


def used_rain(model: Model) -> dict[str, Rain]:
    """A column for each gauge that rains on something."""
    given = [[cell.text.upper() for cell in row[:2]] for row in model.rows("FILES")]
    if model.option("IGNORE_RAINFALL", "NO") == "YES" or ["USE", "RUNOFF"] in given:
        return {}
    users = [*model.rows("SUBCATCHMENTS"), *(r for r in model.rows("HYDROGRAPHS") if len(r) == 2)]
    used = {row[1].text.upper() for row in users if len(row) > 1}
    rows = [row for row in model.rows("RAINGAGES") if row[0].text.upper() in used and len(row) > 5]
    return {
        "rain" if len(rows) == 1 else row[0].text: Rain((row[0].text,), 1.0, rain_unit(model))
        for row in rows
    }


def declared_rain(settings: Settings, model: Model) -> dict[str, Rain]:
    """The job file's [forcing] table."""
    used = [gauge for rain in used_rain(model).values() for gauge in rain.gauges]
    columns, taken = {}, set()
    for name, table in settings.tables("forcing"):
        table.allow("gauge", "unit", "factor")
        gauges = [model.element("rain gauge", each)[0].text for each in table.get_list("gauge")]
        if not used or set(gauges) - set(used):
            raise table.error(f"{model.name} makes no use of that rain. Name a gauge in use.")
        if taken & set(gauges or used):
            raise table.error("another column goes to the same gauge. Give each its own `gauge`.")
        taken.update(gauges or used)
        if "factor" in table.content:
            factor, unit = table.get("factor", float), table.get("unit", str, None)
            if not 0 < factor < math.inf:
                raise table.error(f"`factor` is {factor}; give a positive number.")
        else:
            unit = table.choice("unit", tuple(_MM), rain_unit(model))
            factor = _MM[unit] / _MM[rain_unit(model)]
        columns[name] = Rain(tuple(gauges or used), factor, unit)
    return columns


def read_rain(model: Model, columns: Mapping[str, Rain]) -> Forcing:
    """What each column's first gauge records during the simulation, with times in seconds.

    The engine reads it, in a model stripped to its gauges, since it alone knows all its formats.
    """
    gauges = [model.element("rain gauge", rain.gauges[0]) for rain in columns.values()]
    step = math.gcd(60, *(model.duration(row[2].text) // _SECOND for row in gauges))
    start, end = model.moment("START"), model.moment("END")
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        placed = place_for_run(model, work)
        uses = [row for row in model.rows("FILES") if _begins(row, "USE", "RAINFALL")]
        lines = ["[OPTIONS]", f"FLOW_UNITS {model.option('FLOW_UNITS', 'CFS')}", "ROUTING_STEP 1"]
        lines += ["IGNORE_ROUTING YES", *_moment("START", start), *_moment("END", end + _SECOND)]
        lines += [f"{kind}_STEP {_clock(step)}" for kind in ("WET", "DRY", "REPORT")]
        sections = {"RAINGAGES": gauges, "TIMESERIES": model.rows("TIMESERIES"), "FILES": uses}
        for section, rows in sections.items():
            lines += [f"[{section}]", *(placed[row[0].line] for row in rows)]
        lines += ["[OUTFALLS]", "out 0 FREE", "[SUBCATCHMENTS]"]
        lines += [f's{i} "{row[0].text}" out 1 100 1 1 0' for i, row in enumerate(gauges)]
        write_for_run(model, lines, work)
        order = f'{{"gauges": {len(gauges)}, "step": {step}, "end": {(end - start) // _SECOND}}}'
        done = subprocess.run(python_command("swmm.child", order), cwd=work, capture_output=True)
        if done.returncode:
            complaint = done.stderr.decode(errors="replace").strip()
            raise ValueError(f"SWMM cannot read the rain of {model.name}: {complaint}")
        series = Series.load(work / SERIES)
    values = series.values / [rain.factor for rain in columns.values()]
    return Forcing(np.append(0.0, series.times), values, tuple(columns), start.isoformat())


def rain_edits(
    model: Model, columns: Mapping[str, Rain], forcing: Forcing
) -> tuple[dict[Cell, str], list[str]]:
    """The cells to change and the lines to add, for a forcing whose times are seconds."""
    edges = np.round(forcing.edges).astype(np.int64)
    changes, lines = {}, ["[TIMESERIES]"]
    for number, (rain, values) in enumerate(zip(columns.values(), forcing.values.T, strict=True)):
        rows = [model.element("rain gauge", gauge) for gauge in rain.gauges]
        # A gauge has one interval. The longest that fits makes equal rain give equal runs.
        turns = edges[np.append(np.flatnonzero(np.diff(values)) + 1, len(values))].tolist()
        step = math.gcd(model.duration(rows[0][2].text) // _SECOND, *turns)
        require_at_most(turns[-1] // step, MAX_VALUES // 10, "intervals of rain", "Use even steps.")
        starts = np.arange(0, turns[-1], step)
        held = rain.factor * values[np.searchsorted(edges, starts, side="right") - 1]
        series = f"mde-jax-forcing{number + 1}"
        for at in np.union1d([0], np.flatnonzero(held)).astype(int):
            lines.append(f"{series} {_clock(int(starts[at]))} {held[at]:.10g}")
        for row in rows:
            texts = {1: "INTENSITY", 2: _clock(step), 4: "TIMESERIES", 5: series}
            changes |= {row[column]: text for column, text in texts.items()}
    return changes, [*lines, "[OPTIONS]", *_moment("END", _end(model, int(edges[-1])))]


def report_step(model: Model) -> timedelta:
    return model.duration(model.option("REPORT_STEP", "0:15")) or _SECOND


def _end(model: Model, seconds: int) -> datetime:
    """The first reporting time that the forcing does not outlast."""
    start, step = model.moment("START"), report_step(model)
    end = start + math.ceil(seconds * _SECOND / step) * step
    # The engine rounds the duration down from fractions of days, which can cost the last report.
    begun, ended = (moment - moment.replace(hour=0, minute=0, second=0) for moment in (start, end))
    days = (end.date() - start.date()).days
    duration = days * (_DAY / _SECOND) + (ended / _DAY - begun / _DAY) * (_DAY / _SECOND)
    return end + _SECOND * (duration < (end - start) / _SECOND)


def _begins(row: list[Cell], *words: str) -> bool:
    return tuple(cell.text.upper() for cell in row[: len(words)]) == words


def _moment(which: str, moment: datetime) -> list[str]:
    return [f"{which}_DATE {moment:%m/%d/%Y}", f"{which}_TIME {moment:%H:%M:%S}"]


def _clock(seconds: int) -> str:
    return f"{seconds // 3_600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
