"""Parameters of a SWMM job: the cells that each one changes, and how."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from ..._base import Settings, warn
from .columns import is_ignored, is_whole, number_cell
from .model import Cell, Model, section_name

_TAGGED = {
    "SUBCATCH": ("SUBCATCHMENTS", "SUBAREAS", "INFILTRATION", "GROUNDWATER", "LID_USAGE"),
    "LINK": ("CONDUITS", "PUMPS", "ORIFICES", "WEIRS", "OUTLETS", "XSECTIONS", "LOSSES"),
}


class Parameter(NamedTuple):
    cells: list[Cell]
    multiplies: bool
    cap: float
    is_whole: bool
    range: tuple[float, float] | None
    place: str

    @property
    def uncalibrated(self) -> float | None:
        """The value that leaves the model as it is, if there is one."""
        own = {1.0} if self.multiplies else {float(cell.text) for cell in self.cells}
        return own.pop() if len(own) == 1 else None


def read_parameters(settings: Settings, model: Model) -> dict[str, Parameter]:
    parameters, owners, doubts = {}, {}, []
    for name, table in settings.tables("parameters"):
        table.allow("section", "column", "rows", "only", "tag", "mode", "cap", "range")
        section = section_name(table.get("section", str))
        column = table.get("column", int if type(table.content.get("column")) is int else str)
        if isinstance(column, int) and column < 2:
            raise table.error("`column` counts from 1, which is the name; give 2 or more.")
        rows = _rows(table, model, section)
        try:
            cells = [number_cell(model, section, row, column) for row in rows]
        except ValueError as error:
            raise table.error(str(error)) from None
        multiplies = table.choice("mode", ("multiply", "set"), "multiply") == "multiply"
        if multiplies and not any(float(cell.text) for cell in cells):
            raise table.error('every cell is 0, so multiplying does nothing. Use mode = "set".')
        for cell in cells:
            if owners.setdefault(cell, name) != name:
                raise table.error(
                    f"{owners[cell]!r} changes the same cell, on {model.where(cell)}. "
                    "Give each parameter its own `rows`."
                )
        kinds = {row[1].text.upper() for row in rows} if section in ("DWF", "INFLOWS") else set()
        if len(kinds) > 1:
            doubts.append(
                f"{name!r} changes the rows of {' and '.join(sorted(kinds))} alike. "
                'To change one constituent, add for instance only = "FLOW".'
            )
        if all(is_ignored(section, *pair) for pair in zip(rows, cells, strict=True)):
            doubts.append(f"{name!r} has no effect: these shapes have no dimension but Geom1.")
        cap, whole = table.get("cap", float, math.inf), is_whole(section, cells[0])
        parameters[name] = Parameter(
            cells, multiplies, cap, whole, _range(table), f"[{section}] {column}"
        )
    if doubts:
        warn(f"{settings.file}: {' '.join(doubts)}")
    return parameters


def changed_cells(
    parameters: Mapping[str, Parameter], values: Mapping[str, float | str]
) -> dict[Cell, str]:
    changes = {}
    for name, parameter in parameters.items():
        if isinstance(values[name], str):
            raise ValueError(f"{name!r} is {values[name]!r}, but a SWMM job's cells take numbers.")
        for cell in parameter.cells:
            value = float(values[name]) * (float(cell.text) if parameter.multiplies else 1.0)
            value = min(value, parameter.cap)
            # Keep these digits: dynamic wave routing can magnify a change in the last one.
            text = str(math.floor(value + 0.5)) if parameter.is_whole else f"{value:.8g}"
            if float(text) != float(cell.text):
                changes[cell] = text
    return changes


def _rows(table: Settings, model: Model, section: str) -> list[list[Cell]]:
    """Those whose first cell is among `rows`, and whose second is among `only`."""
    rows = model.rows(section)
    if not rows:
        present = ", ".join(model.sections())
        raise table.error(f"{model.name} has no rows in [{section}]. Use one of {present}.")
    if "tag" in table.content:
        rows = _tagged(table, model, section, rows)
    for place, key in enumerate(("rows", "only")):
        if key not in table.content:
            continue
        if not (names := table.get_list(key)):
            raise table.error(f"`{key}` is empty. Leave it out to change every row.")
        known = {row[place].text.upper() for row in rows if len(row) > place}
        for name in names:
            if name.upper() not in known:
                raise table.error(f"{model.name} has no {name!r} in [{section}]. Mend `{key}`.")
        wanted = {name.upper() for name in names}
        rows = [row for row in rows if len(row) > place and row[place].text.upper() in wanted]
    return rows


def tags_of(model: Model, section: str) -> dict[str, list[str]]:
    """The elements that have each tag, of the kind that has rows in `section`."""
    kind = next((kind for kind, sections in _TAGGED.items() if section in sections), "NODE")
    tags: dict[str, list[str]] = {}
    for row in model.rows("TAGS"):
        if len(row) > 2 and row[0].text.upper().startswith(kind):
            tags.setdefault(row[2].text, []).append(row[1].text)
    return tags


def _tagged(
    table: Settings, model: Model, section: str, rows: list[list[Cell]]
) -> list[list[Cell]]:
    tags, names = tags_of(model, section), set()
    for tag in table.get_list("tag"):
        if tag not in tags:
            raise table.error(
                f"no row has the tag {tag!r}. Use one of {', '.join(tags) or 'none'}."
            )
        names.update(name.upper() for name in tags[tag])
    if not (rows := [row for row in rows if row[0].text.upper() in names]):
        raise table.error(f"nothing with that `tag` has a row in [{section}].")
    return rows


def _range(table: Settings) -> tuple[float, float] | None:
    if "range" not in table.content:
        return None
    ends = table.get_list("range", float)
    if len(ends) != 2 or not -math.inf < ends[0] <= ends[1] < math.inf:
        raise table.error("write `range` as the lower and the upper value: [0.5, 2].")
    return ends[0], ends[1]
