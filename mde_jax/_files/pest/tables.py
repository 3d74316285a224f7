"""What a control file gives where bounds, parameters or measurements are asked for."""

import numpy as np

from ..._base import warn
from ..._runs import bare, match
from ..options import Options
from ..tables.headings import RUN_WORDS
from ..tables.table import RawTable
from .control import Control
from .observations import observation_table


def control_table(control: Control, role: str, options: Options) -> RawTable:
    source = str(control.path)
    if role == "measured":
        return _measured(control, options)
    free = [each for each in control.parameters.values() if each.is_adjustable]
    if role not in ("bounds", "params"):
        raise ValueError(f"{source} is a PEST control file, which holds no {role}. Give a table.")
    if not free:
        raise ValueError(f"Every parameter in {source} is fixed or tied. Free one.")
    if role == "params":
        columns = [["base"], *(np.array([each.value]) for each in free)]
        return RawTable(source, ["run", *(each.name for each in free)], columns, [1], options)
    columns = {
        "name": [each.name for each in free],
        "lower": np.array([each.lower for each in free]),
        "upper": np.array([each.upper for each in free]),
        "scale": ["log" if each.transform == "log" else "linear" for each in free],
    }
    lines = range(1, len(free) + 1)
    return RawTable(source, [*columns], [*columns.values()], lines, options, (), "parameter")


def adjustable_columns(control: Control, params: RawTable) -> list[str]:
    """An ensemble also holds the fixed and the tied, which tell an emulator nothing more."""
    listed_there = list(control.parameters.values())
    places = match(params.header or [], list(control.parameters))
    has_columns = any(place is not None for place in places)
    for column, place in enumerate(places if has_columns else ()):
        name = params.name(column)
        if place is None and bare(name) not in ("", *RUN_WORDS) and not params.is_text(column):
            raise ValueError(
                f"{params.source} has {name!r}, which {control.path} lacks. Add it there, or list "
                "the parameters in `param_names`."
            )
        is_fixed = place is not None and listed_there[place].transform == "fixed"
        if is_fixed and np.ptp(params.numbers(column)):
            raise ValueError(
                f"{name!r} is fixed in {control.path}, but varies in {params.source}. Free it in "
                "the control file, or list the parameters in `param_names`."
            )
    return [name for name, each in control.parameters.items() if each.is_adjustable]


def _measured(control: Control, options: Options) -> RawTable:
    """An observation without weight is a forecast or a placeholder, and no measurement."""
    names, values, weights = zip(*control.observations, strict=True)
    used = {weight for weight in weights if weight > 0}
    if not used:
        raise ValueError(
            f"No observation in {control.path} has a weight. Give the measured ones 1."
        )
    if len(used) > 1:
        warn(f"The weights in {control.path} differ, but are used only to tell what was measured.")
    values = np.where(np.array(weights) > 0, values, np.nan)
    return observation_table(str(control.path), names, values[None], options)
