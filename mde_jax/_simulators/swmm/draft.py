"""A first job file for a SWMM model."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ..._base import path_from
from ..._files import Gauge, toml_line
from ..._runs import match
from .columns import number_cell
from .feeds import used_rain
from .gauges import output_for
from .model import Model
from .parameters import tags_of


class _Usual(NamedTuple):
    name: str
    section: str
    column: str
    range: tuple[float, float]
    remark: str
    cap: float | None = None


_USUAL = (
    _Usual("imperviousness", "SUBCATCHMENTS", "%Imperv", (0.7, 1.3), "The volume of runoff", 100),
    _Usual("width", "SUBCATCHMENTS", "Width", (0.3, 3.0), "How fast runoff arrives"),
    _Usual("n_impervious", "SUBAREAS", "N-Imperv", (0.6, 1.6), "Roughness of the impervious area"),
    _Usual("n_pervious", "SUBAREAS", "N-Perv", (0.5, 2.0), "Roughness of the pervious area"),
    _Usual("storage_impervious", "SUBAREAS", "S-Imperv", (0.4, 2.0), "Depression storage"),
    _Usual("storage_pervious", "SUBAREAS", "S-Perv", (0.4, 2.0), "Depression storage"),
    _Usual("conductivity", "INFILTRATION", "Ksat", (0.25, 4.0), "Green-Ampt: saturated soil"),
    _Usual("max_infiltration", "INFILTRATION", "MaxRate", (0.5, 2.0), "Horton: dry soil"),
    _Usual("min_infiltration", "INFILTRATION", "MinRate", (0.3, 2.0), "Horton: saturated soil"),
    _Usual("curve_number", "INFILTRATION", "CurveNum", (0.85, 1.15), "Pervious runoff", 99),
    _Usual("n_conduit", "CONDUITS", "Roughness", (0.75, 1.35), "Roughness of pipes and channels"),
    _Usual("groundwater", "GROUNDWATER", "A1", (0.25, 4.0), "How fast groundwater drains"),
    _Usual("sewer_inflow", "RDII", "SewerArea", (0.5, 2.0), "Rain that leaks into the sewers"),
    _Usual("dry_weather_flow", "DWF", "Baseline", (0.7, 1.3), "Sewage"),
)
_BY_GROUP = ("imperviousness", "width")

Groups = Mapping[str, Sequence[str]]


class Draft(NamedTuple):
    """`unmatched` names the measured series that no element of the model was found for."""

    text: str
    unmatched: list[str]


def draft_swmm_job(
    path: Path,
    folder: Path,
    gauges: Sequence[Gauge] = (),
    rain_columns: Sequence[str] = (),
    groups: Groups | None = None,
) -> Draft:
    """A job file in `folder`, with the usual parameters.

    Args:
        gauges: what was measured. Without any that matches, the outputs are the outfalls.
        rain_columns: those of the record of rain.
        groups: subcatchments that get factors of their own. If it is empty, each tag is a group.
    """
    model = Model(path, str(path))
    parameters = _parameters(model, _selections(model, groups))
    found = {gauge.name: output_for(model, gauge) for gauge in gauges}
    outputs = dict(filter(None, found.values())) or _usual_outputs(model)
    if not (parameters and outputs):
        lacking = "no outfall" if parameters else "none of the usual parameters"
        raise ValueError(f"{path} has {lacking}. Write its job file as docs/running.md shows.")
    lines = [
        toml_line("swmm", path_from(folder, path)),
        'time_unit = "min"  # from the model\'s start',
        "",
        "# Each parameter is a factor on one column of the model, in every row or in `rows`.",
        "# The ranges are a starting point: narrow what you know, delete what you measured.",
        "[parameters]",
        *parameters,
        "",
        '# Name each as its gauge is named. For a pipe or a level, write { link = "NAME" } or',
        '# { node = "NAME", variable = "invert_depth" }.',
        "[outputs]",
        *(toml_line(name, keys) for name, keys in outputs.items()),
        *_forcing(model, rain_columns),
    ]
    is_lone = len(gauges) == len(outputs) == 1  # a study pairs them, whatever their names
    unmatched = [name for name, output in found.items() if output is None and not is_lone]
    return Draft("\n".join(lines) + "\n", unmatched)


def _usual_outputs(model: Model) -> dict[str, dict[str, object]]:
    if model.ignores("ROUTING"):
        return {"runoff": {"system": "runoff_flow"}}
    return {row[0].text: {"node": row[0].text} for row in model.rows("OUTFALLS")}


def _forcing(model: Model, columns: Sequence[str]) -> list[str]:
    if not (rain := used_rain(model)):
        return []
    lines = [
        "",
        "# Where each column of a forcing goes. Without `gauge`, it goes to all.",
        "[forcing]",
    ]
    unit = next(iter(rain.values())).unit
    if len(columns) == 1 and len(rain) > 1:
        return [*lines, toml_line("rain", {"unit": unit})]
    for name, feed in rain.items():
        [gauge] = feed.elements
        name = gauge if match([gauge], columns) != [None] else name
        lines.append(toml_line(name, {"gauge": gauge, "unit": unit}))
    return lines


def _selections(model: Model, groups: Groups | None) -> dict[str, tuple[list[str], str | None]]:
    """The subcatchments of each group, and its tag if it has one."""
    if groups is None:
        return {}
    members = groups or tags_of(model, "SUBCATCHMENTS")
    if not members:
        raise ValueError(f"{model.name} has no tag on a subcatchment. Give a table of groups.")
    chosen = {
        name: ([model.element("subcatchment", x)[0].text for x in names], None if groups else name)
        for name, names in members.items()
    }
    grouped = {name for names, _ in chosen.values() for name in names}
    if rest := [row[0].text for row in model.rows("SUBCATCHMENTS") if row[0].text not in grouped]:
        chosen["ungrouped"] = rest, None
    return chosen


def _parameters(model: Model, groups: dict[str, tuple[list[str], str | None]]) -> list[str]:
    lines = []
    for usual in filter(lambda usual: _has_effect(model, usual), _USUAL):
        values = _values(model, usual.section, usual.column)
        every = {row[0].text for row in model.rows(usual.section)}
        is_partial = usual.section != "DWF" and len(values) < len(every)
        parts = {usual.name: (values, {"rows": list(values)} if is_partial else {})}
        if groups and usual.name in _BY_GROUP:
            parts = {
                f"{usual.name}_{group}": (
                    {name: values[name] for name in names if name in values},
                    {"tag": tag} if tag else {"rows": names},
                )
                for group, (names, tag) in groups.items()
            }
        rows = []
        for name, (own, selection) in parts.items():
            if any(own.values()):
                keys = {"section": usual.section, "column": usual.column, **selection}
                keys |= {"only": "FLOW"} if usual.section == "DWF" else {}
                keys |= {"range": _range(model, usual, own)}
                keys |= {"cap": usual.cap} if usual.cap else {}
                rows.append(toml_line(name, keys))
        lines += [f"# {usual.remark}", *rows] if rows else []
    return lines


def _has_effect(model: Model, usual: _Usual) -> bool:
    """False where the engine never reads the column, or multiplies it by nothing."""
    is_routed = not model.ignores("ROUTING")
    if usual.section == "CONDUITS":
        return is_routed and model.option("FLOW_ROUTING", "") != "STEADY"
    if usual.section == "DWF":
        return is_routed
    if usual.section == "RDII":
        is_off = model.ignores("RDII") or model.ignores("RAINFALL") or model.uses("RDII")
        return is_routed and not is_off
    if usual.section == "GROUNDWATER":
        return is_routed and not (model.ignores("GROUNDWATER") or model.uses("RUNOFF"))
    shares = _values(model, "SUBCATCHMENTS", "%Imperv").values()
    if usual.column == "S-Imperv" and set(_values(model, "SUBAREAS", "PctZero").values()) == {100}:
        return False
    if usual.column in ("N-Imperv", "S-Imperv") and not any(shares):
        return False
    is_pervious = usual.section == "INFILTRATION" or usual.column in ("N-Perv", "S-Perv")
    return bool(used_rain(model)) and not (is_pervious and min(shares, default=100) >= 100)


def _range(model: Model, usual: _Usual, values: dict[str, float]) -> list[float]:
    lower, upper = usual.range
    if usual.cap:  # beyond this, every row is at the cap
        upper = min(upper, max(1, usual.cap / min(filter(None, values.values()))))
    if usual.column == "MaxRate":
        lower = max(lower, 1 / _horton_room(model))
    if usual.column == "MinRate":
        upper = min(upper, _horton_room(model))
    return [float(f"{end:.6g}") for end in (lower, upper)]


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
