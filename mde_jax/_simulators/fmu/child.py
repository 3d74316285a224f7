"""The process of one run of an FMU.

FMPy's own loop reports only at even steps, interpolates inputs, and passes over a step that the
FMU discards. So the steps are taken here, with FMPy's bindings and its solver.
"""

import pickle
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import fmpy
import numpy as np
from fmpy.simulation import instantiate_fmu
from jaxtyping import Bool, Float

from ..jobs.series import SERIES, Series
from .description import CO_SIMULATION, Variable
from .order import Order
from .stepping import CoSimulation, ModelExchange

_SAME_TIME = 1e-6  # of the shortest step


def main() -> None:
    order: Order = pickle.load(sys.stdin.buffer)  # from the runner's pipe, never from a file
    folder = Path("unpacked-fmu").absolute()
    try:
        rows = _simulate(order, str(fmpy.extract(str(order.path), str(folder))))
    except Exception as error:  # FMPy raises nothing narrower
        sys.exit(f"The FMU failed: {error}")
    finally:
        shutil.rmtree(folder, ignore_errors=True)
    values = np.array(rows, float).reshape(-1, len(order.outputs))
    Series(order.times[: len(rows)], values, tuple(order.outputs)).save(Path(SERIES))


def _simulate(order: Order, folder: str) -> list[list[float]]:
    """The outputs at each of the order's times, until the FMU ends the simulation."""
    model = fmpy.read_model_description(folder, validate=False)
    is_own_solver = order.interface == CO_SIMULATION
    fmu = instantiate_fmu(folder, model, "CoSimulation" if is_own_solver else "ModelExchange")
    points, are_reported = _points(order)
    kind = CoSimulation if is_own_solver else ModelExchange
    stepper = kind(fmu, model, points, order.longest_step, order.tolerance)
    # The middle of a step tells its row, whatever the rounding of its ends.
    places = order.edges.searchsorted((points[:-1] + points[1:]) / 2) - 1

    def feed(place: int) -> None:
        for variable, value in zip(order.inputs, order.rows[place], strict=True):
            _access(fmu, "set", variable)([variable.reference], [variable.typed(value)])

    for variable, value in order.values:
        _access(fmu, "set", variable)([variable.reference], [value])
    stepper.begin_initialising()
    if order.inputs:
        feed(0)
    stepper.end_initialising()
    outputs = list(order.outputs.values())
    rows = [_read(fmu, outputs)]
    for step, end in enumerate(points[1:].tolist()):
        place, last = places[step], places[max(step - 1, 0)]
        if order.inputs and (order.rows[place] != order.rows[last]).any():
            with stepper.changing_inputs():
                feed(place)
        # Read before the next row is fed, since an output may follow an input directly.
        if stepper.advance(end) and are_reported[step + 1]:
            rows.append(_read(fmu, outputs))
        if stepper.has_ended:
            print(f"The FMU ended the simulation at {stepper.time:g} s.")
            break
    fmu.terminate()
    fmu.freeInstance()
    return rows


def _points(order: Order) -> tuple[Float[np.ndarray, " M"], Bool[np.ndarray, " M"]]:
    """Each time at which an output is read or an input changes, and whether it is the former."""
    reports = order.seconds
    changes = order.edges[1:-1][np.diff(order.rows, axis=0).any(axis=1)]
    changes = changes[changes < reports[-1]]
    after = reports.searchsorted(changes)
    distances = np.minimum(reports[after] - changes, changes - reports[after - 1])
    points = np.union1d(reports, changes[distances > _SAME_TIME * np.diff(reports).min()])
    return points, np.isin(points, reports)


def _read(fmu: Any, variables: Sequence[Variable]) -> list[float]:
    return [_access(fmu, "get", each)([each.reference])[0] for each in variables]


def _access(fmu: Any, verb: str, variable: Variable) -> Any:
    if variable.type == "Enumeration":
        return getattr(fmu, f"{verb}Int64", None) or getattr(fmu, f"{verb}Integer")
    return getattr(fmu, verb + variable.type)
