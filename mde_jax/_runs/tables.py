"""Tables in memory, of pandas, xarray or plain dicts: their columns by name, and their times."""

import re
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base import as_numbers
from .clock import Clock, Times, as_times, unit_named
from .levels import Levels, level_positions, without_text
from .names import What, conversions, match, places_by_name, unit_in

_TIME = re.compile(
    r"(?:time|times|date|datetime|timestamp)(?:[ _]*[(\[]?([^\W\d_]+)[)\]]?)?", re.IGNORECASE
)


def by_name(
    wanted: Sequence[str],
    table: Any,
    what: What,
    argument: str,
    *,
    partial: bool = False,
    units: Sequence[str] | None = None,
    levels: Levels = (),
    seconds: Any = None,
    summed_over: Sequence[str | None] = (),
) -> Any:
    """The wanted columns of `table` along a last axis. What has no names is returned as it is.

    With `partial`, an absent column is NaN. JAX's arrays and tracers pass through. A column
    whose heading names a unit is converted to that in `units`; see `conversion`.
    """
    if (columns := _columns(table)) is None:
        return table
    is_named = all(isinstance(name, str) for name, _ in columns)
    if is_named:
        taken = match(wanted, [name for name, _ in columns])
        columns = [x for i, x in enumerate(columns) if i in taken or not _is_time(x[0])]
    found = [str(name) for name, _ in columns]
    if not is_named and None in match(wanted, found):
        found = len(columns)
    places = places_by_name(wanted, found, what, f"`{argument}`", partial=partial)
    picked = [np.nan if place is None else columns[place][1] for place in places]
    for index, texts in enumerate(levels):
        if texts:
            picked[index] = level_positions(picked[index], texts, wanted[index], is_named)
    is_traced = any(isinstance(column, jax.Array) for column in picked)
    arrays = [x if isinstance(x, jax.Array) else _numbers(x, argument) for x in picked]
    if what != "parameter":
        theirs = [getattr(x, "attrs", {}).get("units") or unit_in(str(name)) for name, x in columns]
        how = {"seconds": seconds, "summed_over": summed_over}
        changes = conversions(wanted, units, theirs, places, f"`{argument}`", **how)
        arrays = [change(array) for change, array in zip(changes, arrays, strict=True)]
    if len({array.shape for array in arrays} - {()}) > 1:
        raise ValueError(f"The columns of `{argument}` differ in length. Make them equal.")
    library: Any = jnp if is_traced else np
    return library.stack(library.broadcast_arrays(*arrays), axis=-1)


def as_params(names: Sequence[str], levels: Levels, table: Any, argument: str = "params") -> Any:
    """Parameter sets, by name or by position, with positions for the texts of categories."""
    found = by_name(names, table, "parameter", argument, levels=levels)
    return without_text(found, names, levels)


def times_of(table: Any, argument: str, names: Sequence[str] = ()) -> tuple[Times, Clock] | None:
    """A table's own times: a column or an index that is named so, or holds dates or durations.

    A column in `names` holds values, whatever it is called.
    """
    candidates = [x for x in _columns(table) or () if _is_time(x[0]) and x[0] not in names]
    if hasattr(table, "coords"):
        candidates += [(dim, table[dim]) for dim in table.dims if dim in table.coords]
    elif hasattr(table, "iloc"):
        candidates.append((table.index.name, table.index))
    for name, values in candidates:
        try:
            times, clock = as_times(values, argument)
        except ValueError:
            if _is_time(name):
                raise
            continue
        if clock.unit:
            return times, clock
        if _is_time(name) and (heading := _TIME.fullmatch(name)):
            unit = heading[1] or getattr(values, "attrs", {}).get("units", "")
            return times, Clock(unit_named(unit))
    return None


def has_columns(table: Any, names: Sequence[str]) -> bool:
    return None not in match(names, [str(name) for name, _ in _columns(table) or ()])


def _is_time(name: Any) -> bool:
    found = _TIME.fullmatch(name) if isinstance(name, str) else None
    return bool(found and (not found[1] or unit_named(found[1])))


def _numbers(column: Any, argument: str) -> np.ndarray:
    if hasattr(column, "isna"):  # pandas' own mark of a gap is no number
        column = column.astype(object).where(~column.isna(), np.nan) if column.hasnans else column
    return as_numbers(column, argument)


def _columns(table: Any) -> list[tuple[Any, Any]] | None:
    if hasattr(table, "items"):  # a dict, a Dataset, a DataFrame or a Series
        if getattr(table, "ndim", 2) == 1 and not all(isinstance(x, str) for x in table.index):
            return (
                [(table.name, table)] if isinstance(table.name, str) and _has_times(table) else None
            )
        return list(table.items())
    if hasattr(table, "columns"):
        return [(name, table[name]) for name in table.columns]
    if getattr(getattr(table, "dtype", None), "names", None):
        return [(name, table[name]) for name in table.dtype.names]
    for dim in getattr(table, "dims", ()):
        labels = table[dim].values.tolist()
        if all(isinstance(label, str) for label in labels) and str(dim).rstrip("s") != "run":
            return [(label, table.sel({dim: label})) for label in labels]
    return None


def _has_times(series: Any) -> bool:
    """Else a Series may as well be a row of parameters, named after its run."""
    return series.index.dtype.kind in "mM" or _is_time(series.index.name)
