"""Tables of parameter sets."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base import MAX_PARAMETERS, as_names, require_at_most, warn
from .._runs import bare, level_of, listed, match, places_by_name
from .options import DEFAULTS, Options
from .sources import load
from .tables.cells import to_number
from .tables.headings import PARAMETER_WORDS, RUN_WORDS
from .tables.table import RawTable

_DECLARE = "in the column `levels` of the bounds, as in clay|sand|loam."


class Parameters(NamedTuple):
    run_names: tuple[str, ...]
    param_names: tuple[str, ...]
    values: Float[np.ndarray, "n d"]


def read_params(
    source: Any,
    names: Sequence[str] | None = None,
    *,
    levels: Sequence[Sequence[str]] = (),
    options: Options = DEFAULTS,
) -> Parameters:
    """A row per run. With `names`, those parameters in that order, with those `levels`."""
    by_name = dict(zip(names or (), levels, strict=False))
    runs, found, values = read_labelled_params(source, names, options, by_name)
    return Parameters(
        as_names(runs, len(values), "run_names", "run"),
        as_names(found, values.shape[1], "param_names", "param"),
        values,
    )


def read_labelled_params(
    source: Any,
    names: Sequence[str] | None,
    options: Options,
    levels: Mapping[str, Sequence[str]] | None = None,
) -> tuple[list[str] | None, Sequence[str] | None, Float[np.ndarray, "n d"]]:
    """As `read_params`, with None for the names that the file does not give.

    A column that `levels` names holds categories, and is read as their positions.
    """
    table = source if isinstance(source, RawTable) else load_table(source, "params", options)
    levels = {name: texts for name, texts in (levels or {}).items() if texts}
    is_plain = isinstance(source, np.ndarray | list | tuple)
    table = _with_levels(table, levels, names, is_plain)
    label = label_column(table, RUN_WORDS, names or list(levels))
    if label is None and _counts_rows(table) and 0 not in match(list(levels), table.header or []):
        if names is None:
            warn(
                f"{table.source}: the first column counts the rows, but was read as a parameter. "
                "If it numbers the runs, give it the heading 'run'."
            )
        elif len(table.columns) > len(names) and 0 not in match(names, table.header or []):
            label = 0
    labels = None if label is None else row_labels(table, label)
    columns = number_columns(table, label, names or ())
    found = [table.name(column) for column in columns] if table.header else None
    if label is not None and labels and _is_transposed(table, label, labels, names):
        values = np.stack([table.numbers(column) for column in columns])
        _require_distinct(table, found)
        return found, names or labels, values[:, pick(table, names, labels, len(labels))]
    columns = [columns[place] for place in pick(table, names, found, len(columns))]
    require_at_most(
        len(columns), MAX_PARAMETERS, f"parameters in {table.source}", "Give a row per run."
    )
    if names is None and found:
        _require_distinct(table, found)
    return labels, names or found, np.stack([table.numbers(i) for i in columns], axis=1)


def texts_in(table: RawTable, names: Sequence[str]) -> dict[str, list[str]]:
    """The distinct cells of those of these columns that hold text."""
    pairs = zip(names, match(names, table.header or []), strict=True)
    return {
        name: [text for text in dict.fromkeys(table.texts(column)) if text]
        for name, column in pairs
        if column is not None and table.is_text(column)
    }


def load_table(source: Any, role: str, options: Options) -> RawTable:
    data = load(source, role, options)
    return data if isinstance(data, RawTable) else data.table(role, options)


def _with_levels(
    table: RawTable,
    levels: Mapping[str, Sequence[str]],
    names: Sequence[str] | None,
    is_plain: bool,
) -> RawTable:
    """In a plain array a number is a level's position, as it is in `Runs`."""
    if not levels:
        return table
    columns, header = [list(cells) for cells in table.columns], table.header or []
    if not header and len(names or ()) == len(columns):
        header = list(names or ())
    places = match(list(levels), header)
    lines = [(own, column, None) for own, column in zip(levels.values(), places, strict=True)]
    if set(places) == {None} and table.is_text(0):  # a row for each parameter
        pairs = zip(levels.values(), match(list(levels), table.texts(0)), strict=True)
        lines = [
            (own, x, row) for own, row in pairs if row is not None for x in range(1, len(columns))
        ]
    changed = list(table.columns)
    for own, column, only in lines:
        if column is None:
            continue
        texts = table.texts(column)
        is_named = not (is_plain and isinstance(table.columns[column], np.ndarray))
        known = {text: _position(text, own, is_named) for text in set(texts)}
        for row in range(len(texts)) if only is None else [only]:
            if (place := known[texts[row]]) is None:
                raise ValueError(
                    f"{table.where(row, column)}: {texts[row]!r} is none of {listed(own)}. "
                    "Correct it, or add it to the levels."
                )
            columns[column][row] = float(place)
        changed[column] = np.array(columns[column]) if only is None else columns[column]
    return replace(table, columns=changed)


def _position(text: str, levels: Sequence[str], is_named: bool) -> int | None:
    if is_named and (place := level_of(text, levels)) is not None:
        return place
    number = to_number(text, "," if "," in text else ".")
    return None if number is None else level_of(number, levels, is_named)


def label_column(table: RawTable, words: frozenset[str], params: Sequence[str]) -> int | None:
    """The column that names the rows."""
    taken = set(match(params, table.header or []))
    columns = [i for i in range(len(table.columns)) if i not in taken]
    if marked := [i for i in columns if bare(table.name(i)) in words | {"name", "id"}]:
        # Words make better names than numbers, and "run" a better heading than "id".
        return max(marked, key=lambda i: (table.is_text(i), bare(table.name(i)) in words - {"id"}))
    for column in columns:
        if table.is_text(column):
            texts = table.texts(column)
            if column == 0 or (all(texts) and len(set(texts)) == len(texts)):
                return column
    return 0 if table.header and _is_counter(table.name(0)) and 0 in columns else None


def _counts_rows(table: RawTable) -> bool:
    if len(table.columns) < 2 or len(table.lines) < 3 or table.is_text(0):
        return False
    texts, count = set(table.texts(0)), len(table.lines)
    return any(texts == set(map(str, range(first, first + count))) for first in (0, 1))


def _is_counter(name: str) -> bool:
    return bare(name) in ("", "index", "#", "no.", "nr")


def row_labels(table: RawTable, column: int) -> list[str]:
    labels, seen = table.texts(column), {}
    for row, label in enumerate(labels):
        if not label:
            raise ValueError(f"{table.where(row, column)}: the name is empty. Name every row.")
        if seen.setdefault(label, row) != row:
            raise ValueError(
                f"{table.where(row, column)}: {label!r} is already on {table.line_word} "
                f"{table.lines[seen[label]]}. Give each row its own name, or declare a "
                f"category {_DECLARE}"
            )
    return labels


def number_columns(
    table: RawTable, label: int | None, wanted: Sequence[str], quiet: bool = False
) -> list[int]:
    needed = set(match(wanted, table.header or []))
    columns = [i for i in range(len(table.columns)) if i != label]
    if table.header and _is_counter(table.name(0)) and 0 not in needed:
        columns = [i for i in columns if i]
    words = [i for i in columns if i not in needed and table.is_text(i)]
    if len(words) == len(columns):
        if words:
            table.numbers(words[0])  # names the first cell at fault
        raise ValueError(f"{table.source} has names but no column of numbers. Add the values.")
    if words and not (wanted or quiet):
        names = listed([table.name(i) or str(i + 1) for i in words])
        warn(
            f"{table.source}: left out the text column {names}. If it is a category, declare it "
            + _DECLARE
        )
    return [i for i in columns if i not in words]


def _is_transposed(
    table: RawTable, label: int, labels: list[str], names: Sequence[str] | None
) -> bool:
    if names:
        return None not in match(names, labels) and None in match(names, table.header or [])
    return bare(table.name(label)) in PARAMETER_WORDS - {"name", "names"}


def _require_distinct(table: RawTable, names: list[str] | None) -> None:
    if names and "" in names:
        raise ValueError(f"{table.source}: a column of numbers has no heading. Name or delete it.")
    as_names(names, len(names or ()), table.source, "")


def pick(
    table: RawTable, wanted: Sequence[str] | None, found: list[str] | None, count: int
) -> list[int]:
    """Positions of the wanted parameters: by name where both sides have names."""
    if wanted is None:
        return list(range(count))
    places = places_by_name(wanted, found or count, "parameter", table.source)
    return [place for place in places if place is not None]
