"""Where each column of a forcing goes: to rain gauges, an inflow, a stage or the climate."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._base import MAX_VALUES, Settings, require_at_most
from ..jobs.series import Forcing
from .dates import SECOND, elapsed
from .model import Edits, Model
from .outputs import model_unit

_QUANTITIES = {
    "gauge": "hourly",
    "inflow": "flow",
    "stage": "length",
    "evaporation": "daily",
    "temperature": "temperature",
}


class Feed(NamedTuple):
    """One column. Stored campaigns hold a digest of the first two, and of the rest if not rain."""

    elements: tuple[str, ...]
    factor: float = 1.0  # from the column's values to the model's unit
    unit: str | None = None
    kind: str = "gauge"
    offset: float = 0.0

    @property
    def meaning(self) -> tuple[object, ...]:
        return self[:2] if self.kind == "gauge" else (*self[:2], self.kind, self.offset)


def used_rain(model: Model) -> dict[str, Feed]:
    """A column for each gauge that rains on something."""
    if model.ignores("RAINFALL") or model.uses("RUNOFF"):
        return {}
    users = [*model.rows("SUBCATCHMENTS"), *(r for r in model.rows("HYDROGRAPHS") if len(r) == 2)]
    used = {row[1].text.upper() for row in users if len(row) > 1}
    rows = [row for row in model.rows("RAINGAGES") if row[0].text.upper() in used and len(row) > 5]
    unit = model_unit(model, "hourly")
    return {
        "rain" if len(rows) == 1 else row[0].text: Feed((row[0].text,), 1.0, unit) for row in rows
    }


def declared_feeds(settings: Settings, model: Model) -> dict[str, Feed]:
    """The job file's [forcing] table."""
    feeds, taken = {}, set()
    for name, table in settings.tables("forcing"):
        table.allow(*_QUANTITIES, "unit", "factor")
        kind = table.one_of(*_QUANTITIES) if _QUANTITIES.keys() & table.content.keys() else "gauge"
        elements = _elements(table, model, kind)
        if taken & (places := {(kind, element) for element in elements or [""]}):
            raise table.error(f"another column goes to the same {kind}. Give each its own.")
        taken |= places
        own = str(model_unit(model, _QUANTITIES[kind]))
        if "factor" in table.content:
            factor, unit = table.get("factor", float), table.get("unit", str, None)
            if not 0 < factor < math.inf:
                raise table.error(f"`factor` is {factor}; give a positive number.")
            feeds[name] = Feed(elements, factor, unit, kind)
        else:
            unit = table.get("unit", str, own).strip()
            factor, offset = _into(unit, own, table)
            feeds[name] = Feed(elements, factor, unit, kind, offset)
    return feeds


def _elements(table: Settings, model: Model, kind: str) -> tuple[str, ...]:
    if kind in ("evaporation", "temperature"):
        if not table.get(kind, bool):
            raise table.error(f"write {kind} = true, or leave the column out.")
        return ()
    if kind == "gauge":
        used = [gauge for rain in used_rain(model).values() for gauge in rain.elements]
        gauges = [model.element("rain gauge", each)[0].text for each in table.get_list(kind)]
        if not used or set(gauges) - set(used):
            raise table.error(f"{model.name} makes no use of that rain. Name a gauge in use.")
        return tuple(gauges or used)
    if model.ignores("ROUTING"):
        raise table.error(f"{model.name} ignores routing, so no node takes a forcing.")
    element = "outfall" if kind == "stage" else "node"
    if not (names := table.get_list(kind)):
        raise table.error(f"`{kind}` is empty. Name the {element}.")
    return tuple(model.element(element, name)[0].text for name in names)


def _into(unit: str, own: str, table: Settings) -> tuple[float, float]:
    from ..._runs import conversion, is_like

    # Stored campaigns hold a digest of these very numbers.
    rain = {"mm/h": 1.0, "in/h": 25.4}
    if unit.lower() in rain and own in rain:
        return rain[unit.lower()] / rain[own], 0.0
    if unit != own and not is_like(unit, own):
        raise table.error(
            f"`unit` is {unit!r}, which cannot be converted to the model's {own}. Give one that "
            "can, such as mm/5min for a depth in each row, or a `factor`."
        )
    change = conversion(unit, own, "", "")
    return change.scale, change.offset


def fed(model: Model, feeds: Mapping[str, Feed], forcing: Forcing) -> Edits:
    """For a forcing whose times are seconds from the start."""
    edges, edits = np.round(forcing.edges).astype(np.int64), Edits({}, [])
    for number, (feed, column) in enumerate(zip(feeds.values(), forcing.values.T, strict=True)):
        series, values = f"mde-jax-forcing{number + 1}", feed.factor * column + feed.offset
        feeding = _to_gauges if feed.kind == "gauge" else _as_steps
        edits = edits.then(feeding(model, feed, series, edges, values))
    return edits


def _to_gauges(
    model: Model, feed: Feed, series: str, edges: np.ndarray, values: np.ndarray
) -> Edits:
    rows = [model.element("rain gauge", gauge) for gauge in feed.elements]
    # A gauge has one interval. The longest that fits makes equal rain give equal runs.
    turns = edges[np.append(np.flatnonzero(np.diff(values)) + 1, len(values))].tolist()
    step = math.gcd(model.duration(rows[0][2].text) // SECOND, *turns)
    require_at_most(turns[-1] // step, MAX_VALUES // 10, "intervals of rain", "Use even steps.")
    starts = np.arange(0, turns[-1], step)
    held = values[np.searchsorted(edges, starts, side="right") - 1]
    wet = np.union1d([0], np.flatnonzero(held)).astype(int)
    lines = [f"{series} {elapsed(int(starts[at]))} {held[at]:.10g}" for at in wet]
    texts = {1: "INTENSITY", 2: elapsed(step), 4: "TIMESERIES", 5: series}
    cells = {row[column]: text for row in rows for column, text in texts.items()}
    return Edits(cells, ["[TIMESERIES]", *lines])


def _as_steps(
    model: Model, feed: Feed, series: str, edges: np.ndarray, values: np.ndarray
) -> Edits:
    """The engine interpolates a series, so each value is written again just before it ends."""
    firsts = np.append(0, np.flatnonzero(np.diff(values)) + 1)
    ends = np.append(edges[firsts[1:]] - 1, edges[-1] + 86_400)  # the last report may lie beyond
    edits = Edits({}, ["[TIMESERIES]"])
    for first, end, value in zip(edges[firsts], ends, values[firsts], strict=True):
        for time in dict.fromkeys([int(first), int(end)]):
            edits.lines.append(f"{series} {elapsed(time)} {value:.10g}")
    if not feed.elements:
        edits.lines.extend([f"[{feed.kind.upper()}]", f"TIMESERIES {series}"])
    for name in feed.elements:
        if feed.kind == "stage":
            kind, *rest = model.element("outfall", name)[2:]
            has_data = kind.text.upper() in ("FIXED", "TIDAL", "TIMESERIES")
            edits.cells[kind] = "TIMESERIES" if has_data else f"TIMESERIES {series}"
            edits.cells.update(dict.fromkeys(rest[:has_data], series))
            continue
        # A row that the node has keeps its factors and its baseline.
        rows = [row for row in model.rows("INFLOWS") if row[0].text.upper() == name.upper()]
        if own := [row[2] for row in rows if row[2:] and row[1].text.upper() == "FLOW"]:
            edits.cells.update(dict.fromkeys(own, series))
        else:
            edits.lines.extend(["[INFLOWS]", f'"{name}" FLOW {series}'])
    return edits
