"""A made-up yard for SWMM, and the engine run by itself as an oracle."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

START, STEP = datetime(2023, 3, 6), timedelta(minutes=20)
SEWAGE = f"""[DWF]
Gully FLOW 8 "Hours"
[PATTERNS]
Hours HOURLY {"0.3 " * 7}{"1.6 " * 6}{"1.0 " * 11}
"""
JOB = """swmm = "yard.inp"
[parameters]
paved = { section = "SUBCATCHMENTS", column = "%Imperv", range = [0.7, 1.3] }
[outputs]
Creek = { node = "Creek" }
"""


def rain(days, storms=(1.55, 4.3)):
    """In mm/h, in steps of 20 minutes."""
    values = np.zeros(72 * days)
    for number, day in enumerate(storms):
        values[round(72 * day) :][:3] = np.roll([5, 14, 3], number) * (1 + number / 5)
    return values


def model(values, extra="", paved=50, start=START):
    end = start + len(values) * STEP
    rows = [
        f"Fall {start + i * STEP:%m/%d/%Y %H:%M} {x}" for i, x in enumerate(values) if x or not i
    ]
    series = "\n".join(rows)
    return f"""[OPTIONS]
FLOW_UNITS LPS
FLOW_ROUTING KINWAVE
START_DATE {start:%m/%d/%Y}
START_TIME {start:%H:%M}
END_DATE {end:%m/%d/%Y}
END_TIME {end:%H:%M}
REPORT_STEP 00:20:00
WET_STEP 00:00:20
DRY_STEP 00:20:00
ROUTING_STEP 20
[RAINGAGES]
Mast INTENSITY 0:20 1 TIMESERIES Fall
[SUBCATCHMENTS]
Yard Mast Gully 3 {paved} 120 1 0
[SUBAREAS]
Yard 0.014 0.2 2 6 0 OUTLET
[INFILTRATION]
Yard 80 40 4 7 0
[JUNCTIONS]
Gully 20 3
[OUTFALLS]
Creek 19 FREE NO
[CONDUITS]
Drain Gully Creek 90 0.013 0 0
[XSECTIONS]
Drain CIRCULAR 0.9 0 0 0 1
[REPORT]
NODES ALL
[TIMESERIES]
{series}
{extra}"""


def engine(text, variable="TOTAL_INFLOW", node="Creek"):
    """Of a model's text, or of the file at a path."""
    from swmm.toolkit import output, shared_enum, solver

    if not isinstance(path := text, Path):
        (path := Path("oracle.inp")).write_text(text)
    solver.swmm_run(str(path.resolve()), "oracle.rpt", "oracle.out")
    output.open(handle := output.init(), "oracle.out")
    last = output.get_times(handle, shared_enum.Time.NUM_PERIODS) - 1
    kind, count = shared_enum.ElementType.NODE, output.get_proj_size(handle)[1]
    place = [output.get_elem_name(handle, kind, k) for k in range(count)].index(node)
    values = output.get_node_series(handle, place, shared_enum.NodeAttribute[variable], 0, last)
    output.close(handle)
    return np.array(values)


def dated(columns, first=0):
    """A table whose first row is at step `first`."""
    table = pd.DataFrame(columns)
    return table.set_axis(
        pd.date_range(START + first * STEP, periods=len(table), freq=STEP, name="time")
    )
