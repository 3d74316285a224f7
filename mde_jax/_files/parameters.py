"""Tables of parameter sets and of bounds."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base import MAX_PARAMETERS, as_names, require_at_most, warn
from .._runs import bare, listed, match, places_by_name
from .headings import LOWER_WORDS, PARAMETER_WORDS, RUN_WORDS, UPPER_WORDS
from .options import DEFAULTS, Options
from .sources import load
from .table import Table


class Parameters(NamedTuple):
    run_names: tuple[str, ...]
    param_names: tuple[str, ...]
    values: Float[np.ndarray, "n d"]


def read_params(
    source: Any, names: Sequence[str] | None = None, *, options: Options = DEFAULTS
) -> Parameters:
    """A row per run. With `names`, those parameters in that order."""
    runs, found, values = read_labelled_params(source, names, options)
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
    table = _with_levels(_load_table(source, "params", options), levels or {})
    label = _label_column(table, RUN_WORDS, names or ())
    if label is None and _counts_rows(table):
        if names is None:
            warn(
                f"{table.source}: the first column counts the rows, but was read as a parameter. "
                "If it numbers the runs, give it the heading 'run'."
            )
        elif len(table.columns) > len(names) and 0 not in match(names, table.header or []):
            label = 0
    labels = None if label is None else _labels(table, label)
    columns = _number_columns(table, label, names or ())
    found = [table.name(column) for column in columns] if table.header else None
    if label is not None and labels and _is_transposed(table, label, labels, names):
        values = np.stack([table.numbers(column) for column in columns])
        _require_distinct(table, found)
        return found, names or labels, values[:, _pick(table, names, labels, len(labels))]
    columns = [columns[place] for place in _pick(table, names, found, len(columns))]
    require_at_most(
        len(columns), MAX_PARAMETERS, f"parameters in {table.source}", "Give a row per run."
    )
    if names is None and found:
        _require_distinct(table, found)
    return labels, names or found, np.stack([table.numbers(i) for i in columns], axis=1)


def read_bounds(
    source: Any, names: Sequence[str] | None = None, *, options: Options = DEFAULTS
) -> tuple[tuple[str, ...], Float[np.ndarray, "d 2"]]:
    """Parameter names and their (lower, upper) rows. With `names`, those in that order."""
    table = _load_table(source, "bounds", options)
    label = _label_column(table, PARAMETER_WORDS, ())
    found = None if label is None else _labels(table, label)
    columns = _number_columns(table, label, (), quiet=True)
    if found and (rows := _sides(found)) and not _sides(table.header or []):
        values = np.stack([table.numbers(column)[rows] for column in columns])
        found = [table.name(column) for column in columns] if table.header else None
        places = [table.where(rows[0], column) for column in columns]
    else:
        columns = _sides(table.header or []) or columns
        if len(columns) != 2:
            raise ValueError(
                f"{table.source} has {len(columns)} columns of numbers. "
                "Give the columns name, lower and upper."
            )
        values = np.stack([table.numbers(column) for column in columns], axis=1)
        places = [table.where(row) for row in range(len(values))]
    for row in np.flatnonzero(values[:, 0] > values[:, 1])[:1]:
        raise ValueError(
            f"{places[row]}: the bounds run from {values[row, 0]:g} to {values[row, 1]:g}; "
            "swap them."
        )
    values = values[_pick(table, names, found, len(values))]
    require_at_most(len(values), MAX_PARAMETERS, f"parameters in {table.source}", "Vary fewer.")
    return as_names(names or found, len(values), table.source, "param"), values


def _load_table(source: Any, role: str, options: Options) -> Table:
    data = load(source, role, options)
    return data if isinstance(data, Table) else data.table(role, options)


def _with_levels(table: Table, levels: Mapping[str, Sequence[str]]) -> Table:
    columns = list(table.columns)
    for own, column in zip(levels.values(), match(list(levels), table.header or []), strict=True):
        if column is None:
            continue
        texts = table.texts(column)
        known = {text: match([text], list(own))[0] for text in set(texts)}
        if set(known.values()) == {None}:
            known = {str(place): place for place in range(len(own))}
        for row in [row for row, text in enumerate(texts) if known.get(text) is None][:1]:
            raise ValueError(
                f"{table.where(row, column)}: {texts[row]!r} is none of {listed(own)}."
            )
        columns[column] = np.array([known[text] for text in texts], np.float64)
    return replace(table, columns=columns)


def _sides(names: Sequence[str]) -> list[int]:
    words = [bare(name) for name in names]
    lower = [i for i, word in enumerate(words) if word in LOWER_WORDS]
    upper = [i for i, word in enumerate(words) if word in UPPER_WORDS]
    return lower + upper if len(lower) == len(upper) == 1 else []


def _label_column(table: Table, words: frozenset[str], params: Sequence[str]) -> int | None:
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


def _counts_rows(table: Table) -> bool:
    if len(table.columns) < 2 or len(table.lines) < 3 or table.is_text(0):
        return False
    texts, count = set(table.texts(0)), len(table.lines)
    return any(texts == set(map(str, range(first, first + count))) for first in (0, 1))


def _is_counter(name: str) -> bool:
    return bare(name) in ("", "index", "#", "no.", "nr")


def _labels(table: Table, column: int) -> list[str]:
    labels, seen = table.texts(column), {}
    for row, label in enumerate(labels):
        if not label:
            raise ValueError(f"{table.where(row, column)}: the name is empty. Name every row.")
        if seen.setdefault(label, row) != row:
            raise ValueError(
                f"{table.where(row, column)}: {label!r} is already on {table.line_word} "
                f"{table.lines[seen[label]]}. Give each row its own name."
            )
    return labels


def _number_columns(
    table: Table, label: int | None, wanted: Sequence[str], quiet: bool = False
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
        warn(f"{table.source}: left out the text column {names}.")
    return [i for i in columns if i not in words]


def _is_transposed(
    table: Table, label: int, labels: list[str], names: Sequence[str] | None
) -> bool:
    if names:
        return None not in match(names, labels) and None in match(names, table.header or [])
    return bare(table.name(label)) in PARAMETER_WORDS - {"name", "names"}


def _require_distinct(table: Table, names: list[str] | None) -> None:
    if names and "" in names:
        raise ValueError(f"{table.source}: a column of numbers has no heading. Name or delete it.")
    as_names(names, len(names or ()), table.source, "")


def _pick(
    table: Table, wanted: Sequence[str] | None, found: list[str] | None, count: int
) -> list[int]:
    """Positions of the wanted parameters: by name where both sides have names."""
    if wanted is None:
        return list(range(count))
    places = places_by_name(wanted, found or count, "parameter", table.source)
    return [place for place in places if place is not None]
