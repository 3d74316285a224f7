"""The process of one SWMM run."""

import json
import sys
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from swmm.toolkit import output, shared_enum, solver

from ..series import SERIES, Series

_SECONDS = {"s": 1, "min": 60, "h": 3_600, "d": 86_400}
_ELEMENTS = {
    "node": (shared_enum.ElementType.NODE, shared_enum.NodeAttribute, output.get_node_series),
    "link": (shared_enum.ElementType.LINK, shared_enum.LinkAttribute, output.get_link_series),
    "subcatchment": (
        shared_enum.ElementType.SUBCATCH,
        shared_enum.SubcatchAttribute,
        output.get_subcatch_series,
    ),
}


def variables(kind: str) -> list[str]:
    attributes: Any = shared_enum.SystemAttribute if kind == "system" else _ELEMENTS[kind][1]
    return [attribute.name.lower() for attribute in attributes]


def main() -> None:
    order = json.loads(sys.argv[1])
    start = _solve()
    handle = output.init()
    output.open(handle, "model.out")
    steps = output.get_times(handle, shared_enum.Time.NUM_PERIODS)
    step = output.get_times(handle, shared_enum.Time.REPORT_STEP)
    values = [factor * _read(handle, steps, *what) for _, *what, factor in order["outputs"]]
    # Reporting may begin later than the simulation, whose start is time 0.
    first = datetime(*output.decode_date(output.get_date_time(handle, 0))[:6]) - start
    output.close(handle)
    times = (first.total_seconds() + step * np.arange(steps)) / _SECONDS[order["time_unit"]]
    names = tuple(name for name, *_ in order["outputs"])
    Series(times, np.stack(values, axis=1), names, order["time_unit"]).save(Path(SERIES))


def _solve() -> datetime:
    """Returns the start of the simulation."""
    # swmm_run would fill the log with its progress, and swmm_stride alters the time steps.
    try:
        solver.swmm_open("model.inp", "model.rpt", "model.out")
        start = solver.simulation_get_datetime(shared_enum.TimeProperty.START_DATE)
        solver.swmm_start(True)
        while solver.swmm_step():
            pass
        solver.swmm_end()
    except Exception as error:  # the toolkit raises nothing narrower
        solver.swmm_close()
        report = Path("model.rpt")
        lines = report.read_text(errors="replace").splitlines() if report.exists() else []
        causes = [line.strip() for line in lines if "ERROR" in line]
        sys.exit("\n".join([str(error).strip(), *causes[:20]]))
    solver.swmm_close()
    return datetime(*start[:6])


def _read(handle: Any, steps: int, kind: str, element: str, variable: str) -> np.ndarray:
    if kind == "system":
        attribute = getattr(shared_enum.SystemAttribute, variable.upper())
        return np.array(output.get_system_series(handle, attribute, 0, steps - 1))
    element_type, attributes, read = _ELEMENTS[kind]
    count = output.get_proj_size(handle)[element_type]
    names = [output.get_elem_name(handle, element_type, index) for index in range(count)]
    return np.array(read(handle, names.index(element), attributes[variable.upper()], 0, steps - 1))
