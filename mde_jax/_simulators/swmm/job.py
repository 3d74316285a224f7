"""A SWMM model, with parameters named by section and column."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from ..job import Job, Launch, Source, digest
from ..processes import python_command
from ..settings import Settings
from .model import Cell, Model, replace_cells

KEYS = ("parameters", "outputs", "time_unit")
_USUAL_VARIABLE = {"node": "total_inflow", "link": "flow_rate", "subcatchment": "runoff_rate"}
_REPORT_KEYWORD = {"node": "NODES", "link": "LINKS", "subcatchment": "SUBCATCHMENTS"}


class Parameter(NamedTuple):
    cells: list[Cell]
    multiplies: bool
    cap: float


class Output(NamedTuple):
    name: str
    kind: str
    element: str
    variable: str
    factor: float


@dataclass(frozen=True, kw_only=True)
class SwmmJob(Job):
    lines: list[str]
    parameters: dict[str, Parameter]
    outputs: list[Output]
    time_unit: str

    def write_inputs(self, work: Path, values: Mapping[str, float]) -> Launch:
        changes = {}
        for name, (cells, multiplies, cap) in self.parameters.items():
            for cell in cells:
                value = values[name] * (float(cell.text) if multiplies else 1.0)
                # Keep these digits: dynamic wave routing can magnify a change in the last one.
                changes[cell] = f"{min(value, cap):.8g}"
        text = "\n".join(replace_cells(self.lines, changes))
        (work / "model.inp").write_text(text, encoding="utf-8")
        order = {"outputs": self.outputs, "time_unit": self.time_unit}
        return Launch(python_command("swmm.child", json.dumps(order)))


def swmm_job(settings: Settings, sources: list[Source], copies: list[Source]) -> SwmmJob:
    from ..._base import import_extra
    from ..tables import read_text

    import_extra("swmm.toolkit.solver", "swmm")
    name = settings.get("swmm", str)
    path = settings.existing("swmm", name)
    model = Model(read_text(path), name)
    parameters = _parameters(settings, model)
    outputs = [_output(name, table, model) for name, table in settings.tables("outputs")]
    unit = settings.choice("time_unit", ("s", "min", "h", "d"), "min")
    files, inputs = _linked_files(model, path.parent)
    # SWMM saves only the elements that are listed, and a later list overrides ALL and NONE.
    report = [f'{_REPORT_KEYWORD[o.kind]} "{o.element}"' for o in outputs if o.kind != "system"]
    meaning = {
        f"model {name}": model.meaning(),
        "outputs": json.dumps([outputs, unit]),
    } | {
        f"parameter {key}": json.dumps([model.places(cells), multiplies, cap])
        for key, (cells, multiplies, cap) in parameters.items()
    }
    return SwmmJob(
        meaning={label: digest(text) for label, text in meaning.items()},
        sources=(*sources, *inputs),
        copies=tuple(copies),
        needs=tuple(parameters),
        output_count=len(outputs),
        lines=[*replace_cells(model.lines, files), "[REPORT]", *report, ""],
        parameters=parameters,
        outputs=outputs,
        time_unit=unit,
    )


def _parameters(settings: Settings, model: Model) -> dict[str, Parameter]:
    parameters, owners = {}, {}
    for name, table in settings.tables("parameters"):
        table.allow("section", "column", "rows", "mode", "cap")
        section = table.get("section", str)
        column = table.get("column", int if type(table.content.get("column")) is int else str)
        if isinstance(column, int) and column < 2:
            raise table.error("`column` counts from 1, which is the name; give 2 or more.")
        rows = table.get_list("rows") if "rows" in table.content else None
        try:
            cells = model.cells(section, column, rows)
        except ValueError as error:
            raise table.error(str(error)) from None
        multiplies = table.choice("mode", ("multiply", "set"), "multiply") == "multiply"
        if not cells:
            raise table.error("`rows` is empty. Leave it out to change every row.")
        if multiplies and not any(float(cell.text) for cell in cells):
            raise table.error('every cell is 0, so multiplying does nothing. Use mode = "set".')
        for cell in cells:
            if owners.setdefault(cell, name) != name:
                raise table.error(
                    f"{owners[cell]!r} changes the same cell, on line {cell.line + 1} of "
                    f"{model.name}. Give each parameter its own `rows`."
                )
        parameters[name] = Parameter(cells, multiplies, table.get("cap", float, math.inf))
    return parameters


def _output(name: str, table: Settings, model: Model) -> Output:
    from .child import variables

    kind = table.one_of("node", "link", "subcatchment", "system")
    if kind == "system":
        table.allow("system", "factor")
        element, variable = "", table.choice("system", variables(kind))
    else:
        table.allow(kind, "variable", "factor")
        element = model.element(kind, table.get(kind, str))
        variable = table.choice("variable", variables(kind), _USUAL_VARIABLE[kind])
    return Output(name, kind, element, variable, table.get("factor", float, 1.0))


def _linked_files(model: Model, folder: Path) -> tuple[dict[Cell, str], list[Source]]:
    """Runs read rain files and the like where they are, and write only to their own folder."""
    cells, inputs = {}, {}
    for cell, is_read in model.files():
        if not is_read:
            cells[cell] = f'"{PureWindowsPath(cell.text).name}"'
            continue
        path = folder / cell.text.replace("\\", "/")
        if not path.is_file():
            raise ValueError(
                f"{model.name}, line {cell.line + 1}: there is no file {path}. "
                "Put it there, or mend the path."
            )
        cells[cell] = f'"{path}"'
        if cell.text not in inputs:
            inputs[cell.text] = Source.of(cell.text, path)
    return cells, list(inputs.values())
