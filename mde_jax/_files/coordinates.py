"""A table of where the outputs lie."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base import as_names, warn
from .._runs import listed, match
from .options import Options
from .sources import is_path, load
from .tables.headings import axis_columns
from .tables.table import RawTable


def read_coordinates(source: Any, outputs: Sequence[str], options: Options, is_asked: bool) -> Any:
    """For `Runs`. A row is for the output of its name, or else for all at that place: "depth J1".

    A table that `is_asked` for must name one of the outputs.
    """
    if isinstance(source, Mapping) or not (is_path(source) or hasattr(source, "iloc")):
        return source
    table = load(source, "coordinates", options)
    axes = axis_columns(table.header or []) if isinstance(table, RawTable) else None
    if not isinstance(table, RawTable) or not axes or len(table.columns) < 3:
        raise ValueError(f"{table.source} needs the columns name, x and y. Head them so.")
    others = [column for column in range(len(table.columns)) if column not in axes]
    label = next((column for column in others if table.name(column)), others[0])
    names = as_names(table.texts(label), len(table.lines), table.source, "")
    points = np.stack([table.numbers(column, gaps=True, codes=False) for column in axes], axis=1)
    places = list(dict.fromkeys(output.partition(" ")[2] for output in outputs))
    by_place = dict(zip(places, match(places, names), strict=True))
    rows = {
        output: by_place[output.partition(" ")[2]] if row is None else row
        for output, row in zip(outputs, match(outputs, names), strict=True)
    }
    if is_asked and set(rows.values()) == {None}:
        raise ValueError(
            f"{table.source} names {listed(names)}, but the outputs are {listed(outputs)}. "
            "Use those names."
        )
    absent = [output for output, row in rows.items() if row is None]
    unused = [names[row] for row in sorted(set(range(len(names))) - set(rows.values()))]
    if is_asked and absent and unused:
        warn(f"{table.source} gives no place for {listed(absent)}, but for {listed(unused)}.")
    return {output: points[row] for output, row in rows.items() if row is not None}
