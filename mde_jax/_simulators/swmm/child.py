"""The process of one SWMM run. It leaves a series whose times are seconds from the start."""

import json
import sys
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from swmm.toolkit import output, solver

from ..jobs.series import SERIES, Series


def _code(value: int) -> Any:
    """In place of the toolkit's enums, which are slow to load and end at the first pollutant."""
    return SimpleNamespace(value=value)


_START_DATE, _PRECIPITATION, _REPORT_STEP, _PERIODS = map(_code, (0, 0, 0, 1))
_ELEMENTS = {
    "subcatchment": (0, output.get_subcatch_series),
    "node": (1, output.get_node_series),
    "link": (2, output.get_link_series),
}


def main() -> None:
    order = json.loads(sys.argv[1])
    (_rain if "gauges" in order else _outputs)(**order).save(Path(SERIES))


def _outputs(wanted: str) -> Series:
    outputs = json.loads(Path(wanted).read_text())
    start, errors = _solve(lambda: None, saves=True)
    handle = output.init()
    output.open(handle, "model.out")
    steps = output.get_times(handle, _PERIODS)
    step = output.get_times(handle, _REPORT_STEP)
    places = {kind: _places(handle, kind) for kind in _ELEMENTS}
    values = [factor * _read(handle, steps, places, *what) for _, *what, factor in outputs]
    # Reporting may begin later than the simulation, whose start is time 0.
    first = datetime(*output.decode_date(output.get_date_time(handle, 0))[:6]) - start
    output.close(handle)
    times = first.total_seconds() + step * np.arange(steps)
    names = tuple(name for name, *_ in outputs)
    return Series(times, np.stack(values, axis=1), names, "s", continuity=errors)


def _rain(gauges: int, step: int, end: int) -> Series:
    """Each row is the intensity up to its time, in a model whose every step is `step`."""
    times, rows = [], []

    def note() -> None:
        time = times[-1] if times else 0
        if time >= end:
            return
        row = [solver.raingage_get_precipitation(gauge, _PRECIPITATION) for gauge in range(gauges)]
        if rows[-1:] != [row]:
            rows.append(row)
            times.append(0)
        times[-1] = min(time + step, end)

    _solve(note, saves=False)
    # Rain files pass through single precision and inches.
    values = np.array([[float(f"{value:.7g}") for value in row] for row in rows])
    return Series(np.array(times, float), values, (), "s")


def _solve(after_step: Callable[[], None], saves: bool) -> tuple[datetime, dict[str, float]]:
    """Returns the start of the simulation, and its continuity errors."""
    # swmm_run would fill the log with its progress, and swmm_stride alters the time steps.
    try:
        solver.swmm_open("model.inp", "model.rpt", "model.out")
        start = solver.simulation_get_datetime(_START_DATE)
        solver.swmm_start(saves)
        while solver.swmm_step():
            after_step()
        after_step()
        solver.swmm_end()
        runoff, routing, _ = solver.swmm_get_mass_balance()
    except Exception as error:  # the toolkit raises nothing narrower
        solver.swmm_close()
        report = Path("model.rpt")
        lines = report.read_text(errors="replace").splitlines() if report.exists() else []
        causes = [line.strip() for line in lines if "ERROR" in line]
        sys.exit("\n".join([str(error).strip(), *causes[:20]]))
    solver.swmm_close()
    return datetime(*start[:6]), {"runoff": runoff / 100, "flow routing": routing / 100}


def _places(handle: Any, kind: str) -> dict[str, int]:
    """Of the elements in the output file."""
    element_type = _ELEMENTS[kind][0]
    count = output.get_proj_size(handle)[element_type]
    return {output.get_elem_name(handle, _code(element_type), i): i for i in range(count)}


def _read(
    handle: Any, steps: int, places: dict[str, dict[str, int]], kind: str, element: str, code: int
) -> np.ndarray:
    attribute = _code(code)
    if kind == "system":
        return np.array(output.get_system_series(handle, attribute, 0, steps - 1))
    return np.array(_ELEMENTS[kind][1](handle, places[kind][element], attribute, 0, steps - 1))
