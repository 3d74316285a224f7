"""Categories: texts in tables and by name, and positions among those texts in arrays."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._base import as_names, as_numbers
from .names import key, listed

Levels = Sequence[Sequence[str]]  # for each parameter; empty where it is no category


def as_levels(texts: Any, name: str) -> tuple[str, ...]:
    if texts is None:
        return ()
    if isinstance(texts, str):
        texts = texts.split("|") if texts.strip() else ()
    if not np.iterable(texts) or isinstance(texts, set | frozenset):
        raise ValueError(f"The levels of {name!r} are {texts!r}; give a list: ['clay', 'sand'].")
    texts = [str(text).strip() for text in texts]
    if "" in texts:
        raise ValueError(f"A level of {name!r} is empty. Name it, as in clay|sand|loam.")
    return as_names(texts, len(texts), f"levels of {name}", "")


def level_of(cell: Any, texts: Sequence[str], is_named: bool = True) -> int | None:
    """The position that a cell stands for.

    A number is a position, but under a name it is read as a level where those are numbers too.
    """
    number, numbers = _number(cell), [_number(text) for text in texts]
    if isinstance(cell, str | bool | np.bool_):
        for form in (str, key):
            found = [i for i, text in enumerate(texts) if form(text) == form(str(cell))]
            if len(found) == 1:
                return found[0]
    if (is_named or isinstance(cell, str)) and set(numbers) != {None}:
        return numbers.index(number) if number is not None and number in numbers else None
    return int(number) if number is not None and number in range(len(texts)) else None


def level_positions(
    cells: Any, texts: Sequence[str], name: str, is_named: bool = True
) -> Float[np.ndarray, "..."]:
    """Of one category's cells. JAX's arrays hold positions already."""
    if isinstance(cells, jax.Array):
        return cells  # pyright: ignore[reportReturnType]
    cells = np.asarray(cells, object)
    flat = [cell.item() if hasattr(cell, "item") else cell for cell in cells.ravel()]
    known = {cell: level_of(cell, texts, is_named) for cell in dict.fromkeys(flat)}
    for cell in [cell for cell, place in known.items() if place is None][:1]:
        raise no_level(cell, texts, name, is_named)
    return np.array([known[cell] for cell in flat], np.float64).reshape(cells.shape)


def without_text(rows: Any, names: Sequence[str], levels: Levels, is_named: bool = False) -> Any:
    """One parameter set or several, with positions for the levels. A wrong shape is left alone."""
    is_numeric = getattr(getattr(rows, "dtype", None), "kind", "O") in "fiu"
    if not any(levels) or (is_numeric and not is_named):
        return rows
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(rows)):
        return rows
    cells = np.array(rows, object)
    if cells.shape[-1:] != (len(names),):
        return rows
    for column, texts in enumerate(levels):
        if texts:
            cells[..., column] = level_positions(cells[..., column], texts, names[column], is_named)
    return as_numbers(cells, "params")


def require_levels(params: Any, names: Sequence[str], levels: Levels) -> None:
    """Of an array with a last axis of parameters."""
    for column, texts in enumerate(levels):
        if texts:
            values = np.asarray(params)[..., column].ravel()
            for value in values[~np.isin(values, range(len(texts)))][:1].tolist():
                raise no_level(value, texts, names[column], False)


def no_level(cell: Any, texts: Sequence[str], name: str, is_named: bool) -> ValueError:
    position = "" if is_named else f", or its position among them, 0 to {len(texts) - 1}"
    return ValueError(
        f"{name!r} is {cell!r}, which is none of its levels; give one of {listed(texts)}{position}."
    )


def _number(cell: Any) -> float | None:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return None
