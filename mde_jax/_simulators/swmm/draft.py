"""A first job file for a SWMM model, and the model's rain as a record."""

import json
import os
import re
from contextlib import suppress
from pathlib import Path

from ..series import Forcing
from .columns import number_cell
from .model import Model
from .rain import rain_unit, read_rain, used_rain

# Name, section, column, range of the factor, cap, remark.
_USUAL = (
    ("imperviousness", "SUBCATCHMENTS", "%Imperv", (0.7, 1.3), 100, "The volume of runoff"),
    ("width", "SUBCATCHMENTS", "Width", (0.3, 3.0), None, "How fast runoff arrives"),
    ("n_impervious", "SUBAREAS", "N-Imperv", (0.6, 1.6), None, "Roughness of paved ground"),
    ("n_pervious", "SUBAREAS", "N-Perv", (0.5, 2.0), None, "Roughness of open ground"),
    ("storage_impervious", "SUBAREAS", "S-Imperv", (0.4, 2.0), None, "Puddles on paved ground"),
    ("storage_pervious", "SUBAREAS", "S-Perv", (0.4, 2.0), None, "Puddles on open ground"),
    ("conductivity", "INFILTRATION", "Ksat", (0.25, 4.0), None, "Green-Ampt: wet soil's intake"),
    ("max_infiltration", "INFILTRATION", "MaxRate", (0.5, 2.0), None, "Horton: dry soil's intake"),
    ("min_infiltration", "INFILTRATION", "MinRate", (0.3, 2.0), None, "Horton: wet soil's intake"),
    ("curve_number", "INFILTRATION", "CurveNum", (0.85, 1.15), 99, "Runoff from open ground"),
    ("n_conduit", "CONDUITS", "Roughness", (0.75, 1.35), None, "Roughness of pipes and channels"),
    ("groundwater", "GROUNDWATER", "A1", (0.25, 4.0), None, "How fast groundwater drains"),
    ("sewer_inflow", "RDII", "SewerArea", (0.5, 2.0), None, "Rain that leaks into the sewers"),
    ("dry_weather_flow", "DWF", "Baseline", (0.7, 1.3), None, "Sewage"),
)
_PERVIOUS = ("N-Perv", "S-Perv", "Ksat", "MaxRate", "MinRate", "CurveNum")
_IMPERVIOUS = ("N-Imperv", "S-Imperv")


def swmm_rain(path: str | os.PathLike[str]) -> Forcing:
    """What the gauges in use record during the simulation; times are seconds from `origin`."""
    model = Model(Path(path), str(path))
    if not (columns := used_rain(model)):
        raise ValueError(f"{path} uses no rain gauge, so it has no rain to read.")
    return read_rain(model, columns)


def draft_swmm_job(path: str | os.PathLike[str], folder: str | os.PathLike[str]) -> str:
    """The text of a job file in `folder`, with the usual parameters and the outfalls."""
    model = Model(Path(path), str(path))
    way = model.path.absolute()
    with suppress(ValueError):  # on another drive
        way = Path(os.path.relpath(model.path.resolve(), Path(folder).resolve()))
    parameters = _parameters(model)
    outfalls = [row[0].text for row in model.rows("OUTFALLS")]
    if not (parameters and outfalls):
        lacking = "no outfall" if parameters else "none of the usual parameters"
        raise ValueError(f"{path} has {lacking}. Write its job file as docs/running.md shows.")
    lines = [f"swmm = {_text(way.as_posix())}", 'time_unit = "min"  # from the model\'s start', ""]
    lines += ["# Each parameter is a factor on one column of the model, in every row or in `rows`."]
    lines += ["# The ranges are a starting point: narrow what you know, delete what you measured."]
    lines += ["[parameters]", *parameters, ""]
    lines += ['# Keep what you have measured. For a pipe or a level, write { link = "NAME" } or']
    lines += ['# { node = "NAME", variable = "invert_depth" }.', "[outputs]"]
    lines += [f"{_key(name)} = {{ node = {_text(name)} }}" for name in outfalls]
    if rain := used_rain(model):
        lines += [
            "",
            "# Where each column of a forcing goes; its unit is mm/h or in/h.",
            "[forcing]",
        ]
        for name, column in rain.items():
            gauge, unit = _text(column.gauges[0]), _text(rain_unit(model))
            lines.append(f"{_key(name)} = {{ gauge = {gauge}, unit = {unit} }}")
    return "\n".join(lines) + "\n"


def _parameters(model: Model) -> list[str]:
    paved = _values(model, "SUBCATCHMENTS", "%Imperv").values()
    is_routed = model.option("FLOW_ROUTING", "") != "NONE"
    is_routed &= model.option("IGNORE_ROUTING", "NO") == "NO"
    lines = []
    for name, section, column, (lower, upper), cap, remark in _USUAL:
        values = _values(model, section, column)
        if (
            not any(values.values())
            or (column in _PERVIOUS and min(paved, default=100) >= 100)
            or (column in _IMPERVIOUS and not any(paved))
            or (section == "CONDUITS" and not is_routed)
        ):
            continue
        if column in ("MaxRate", "MinRate"):
            room = _horton_room(model)
            lower, upper = (
                (max(lower, 1 / room), upper) if column == "MaxRate" else (lower, min(upper, room))
            )
        keys = [f'section = "{section}"', f'column = "{column}"']
        if section == "DWF":
            keys.append('only = "FLOW"')
        elif len(values) < len({row[0].text for row in model.rows(section)}):
            keys.append(f"rows = [{', '.join(map(_text, values))}]")
        keys += [f"range = [{lower:.6g}, {upper:.6g}]", *([f"cap = {cap}"] if cap else [])]
        lines += [f"# {remark}", f"{name} = {{ {', '.join(keys)} }}"]
    return lines


def _horton_room(model: Model) -> float:
    """How far each of Horton's rates may move towards the other: the engine refuses a crossing."""
    first, last = (_values(model, "INFILTRATION", column) for column in ("MaxRate", "MinRate"))
    ratios = [first[name] / last[name] for name in first if last.get(name)]
    return max(1.0, 0.999 * min(ratios, default=100.0) ** 0.5)


def _values(model: Model, section: str, column: str) -> dict[str, float]:
    """By element, in the rows that have such a number."""
    values = {}
    for row in model.rows(section):
        with suppress(ValueError):
            value = float(number_cell(model, section, row, column).text)
            if section != "DWF" or row[1].text.upper() == "FLOW":
                values[row[0].text] = value
    return values


def _text(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)  # also a TOML string


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _text(name)
