"""A first job file for an FMU."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..._base import path_from, warn
from ..._files import Gauge, toml_line
from ..._runs import Clock, is_like, listed, match, without_unit
from .description import Description, Variable, read_description

_MOST_FREE, _MOST_SHOWN = 12, 200
_KELVINS = 5  # each way: half or twice an absolute temperature is no range


def draft_fmu_job(path: Path, folder: Path, gauges: Sequence[Gauge], columns: Sequence[str]) -> str:
    """The text of a job file in `folder`. `columns` are those of the record of forcing."""
    model = read_description(path)
    inputs = _inputs(model, columns)
    # One log may hold both what went in and what came out.
    places = match([gauge.name for gauge in gauges], columns)
    taken = {columns.index(column) for column in inputs if column in columns}
    gauges = [gauge for gauge, place in zip(gauges, places, strict=True) if place not in taken]
    gauges = [gauge for gauge in gauges if len(gauge.times)]
    lines = [
        toml_line("fmu", path_from(folder, path)),
        *_clock(model, gauges, is_forced=bool(columns)),
        "",
        "# Values are in the FMU's own units, and the search begins at its start values.",
        "# The ranges are a starting point: narrow what you know, delete what you measured.",
        "[parameters]",
        *_parameters(model),
        "",
        "# Name each as its gauge is named. `variable` may be any of the FMU's.",
        "[outputs]",
        *_outputs(model, gauges),
        "",
        "# The input that each column of a forcing goes to. Any other keeps its start value.",
        "[forcing]",
        *(_entry(column, variable) for column, variable in inputs.items()),
    ]
    return "\n".join(lines) + "\n"


def _entry(name: str, variable: Variable, **keys: object) -> str:
    own = name if name in (variable.name, "") else without_unit(name)
    line = toml_line(own, {"variable": variable.name} | keys)
    remark = ", ".join(filter(None, [variable.unit, variable.remark]))
    remark = "".join(sign for sign in " ".join(remark.split()) if sign.isprintable())
    return line + f"  # {remark[:100]}" * bool(remark)


def _parameters(model: Description) -> list[str]:
    """Where there are many, those with limits and those at the top of the model are left free."""
    found = {x.reference: x for x in model.of_causality("parameter")[::-1] if x.is_real}
    variables = [each for each in found.values() if each.is_settable][::-1]
    variables.sort(key=lambda x: (math.isinf(x.upper - x.lower), x.name.count(".")))
    ranges = {each.name: _range(each) for each in variables}
    free = [name for name, ends in ranges.items() if ends][:_MOST_FREE]
    if not free:
        raise ValueError(
            f"{model.path} has no real parameter with limits or a start value other than 0. Write "
            "its job file as docs/fmu.md shows."
        )
    lines = [_entry(name, model.variable(name), range=ranges[name]) for name in free]
    if rest := [each for each in variables if each.name not in free]:
        lines.append(f"# These {len(rest)} keep their start values. To free one, give it a range.")
        lines += [
            f"# {_entry(each.name, each, range=ranges[each.name] or [])}"
            for each in rest[:_MOST_SHOWN]
        ]
    return lines


def _range(variable: Variable) -> list[float] | None:
    lower, upper, start = variable.lower, variable.upper, variable.start
    if math.isinf(upper - lower):
        if not start or not math.isfinite(start):
            return None
        is_absolute = variable.unit == "K" and start > 200
        ends = (start - _KELVINS, start + _KELVINS) if is_absolute else (start / 2, start * 2)
        low, high = sorted(float(f"{end:.6g}") for end in ends)
        lower, upper = max(lower, low), min(upper, high)
    return [lower, upper] if lower < upper else None


def _outputs(model: Description, gauges: Sequence[Gauge]) -> list[str]:
    declared = model.of_causality("output")
    candidates = [*declared, *model.of_causality("local")]
    found = _paired([gauge.name for gauge in gauges], declared, candidates)
    if unmatched := [gauge.name for gauge in gauges if gauge.name not in found]:
        example = toml_line(without_unit(unmatched[0]), {"variable": "NAME"})
        warn(
            f"{model.path} has no variable named like {listed(unmatched)}. Add each to [outputs] "
            f"in the job file, such as {example}."
        )
    units = {gauge.name: gauge.unit for gauge in gauges}
    lines = []
    for name, variable in found.items():
        is_other = units[name] not in ("", variable.unit) and is_like(units[name], variable.unit)
        lines.append(_entry(name, variable, **({"unit": units[name]} if is_other else {})))
    if not (lines or declared):
        raise ValueError(f"{model.path} has no output. Name a gauge after one of its variables.")
    return lines or [_entry(each.name, each) for each in declared]


def _inputs(model: Description, columns: Sequence[str]) -> dict[str, Variable]:
    inputs = model.of_causality("input")
    found = _paired(columns, inputs, inputs)
    if columns and not found:
        raise ValueError(
            f"The forcing has {listed(columns)}, but the inputs of {model.path} are "
            f"{listed([each.name for each in inputs]) or 'none'}. Name its columns after them."
        )
    if idle := [each.name for each in inputs if each not in found.values()]:
        warn(
            f"No column of a forcing is named like the inputs {listed(idle)}, so they keep their "
            "start values. To drive them, name a `forcing` in the study, and list them under "
            "[forcing] in the job file."
        )
    return found or {each.name: each for each in inputs}


def _paired(
    headings: Sequence[str], usual: Sequence[Variable], candidates: Sequence[Variable]
) -> dict[str, Variable]:
    """By name. Failing that, a lone heading is the only `usual` variable."""
    places = zip(headings, match(headings, [each.name for each in candidates]), strict=True)
    found = {heading: candidates[place] for heading, place in places if place is not None}
    return found or ({headings[0]: usual[0]} if len(headings) == len(usual) == 1 else {})


def _clock(model: Description, gauges: Sequence[Gauge], is_forced: bool) -> list[str]:
    """Under a forcing, a study chooses the period and any step of whole seconds itself."""
    if not gauges:
        return ['time_unit = "s"']
    is_dated = gauges[0].clock.is_dated
    clock = Clock("s" if is_dated else gauges[0].clock.unit or "s", gauges[0].clock.origin)
    times = np.unique(np.concatenate([clock.convert(x.times, x.clock) for x in gauges]))
    lines, start = [toml_line("time_unit", clock.unit)], model.start / (clock.seconds or 1)
    if is_dated:
        if not is_forced:
            origin = clock.counted_from(times[0] - start, "s").origin
            lines.append(f"start = {origin}  # the date of time 0: the FMU starts with the gauges")
        times = times - times[0] + start
    step = float(f"{min(np.median(np.diff(x)) for x in _own_times(gauges, clock)):.6g}")
    is_whole = (step * (clock.seconds or 1)).is_integer()
    if not (is_forced and is_whole and (model.stop or model.step)):
        count = max(math.ceil((times[-1] - start) / step - 1e-6), 1)
        grid = {"first": start + step, "last": start + count * step, "step": step}
        lines.append(toml_line("times", {key: float(f"{x:.14g}") for key, x in grid.items()}))
    return lines


def _own_times(gauges: Sequence[Gauge], clock: Clock) -> list[np.ndarray]:
    times = [clock.convert(gauge.times, gauge.clock) for gauge in gauges if len(gauge.times) > 1]
    if not times:
        raise ValueError("No gauge has more than one value. Give a series of measurements.")
    return times
