"""Small matrices held entry by entry, with None for an entry known to be zero.

Each entry is then its own vector over time, which XLA turns into tight loops; arrays shaped
(..., 3, 3) are more than ten times slower.
"""

from functools import reduce
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

Entries = list[list[Any]]


def as_entries(value: Any, rows: int | None, columns: int, name: str, dtype: Any) -> Entries:
    """Split a user's array or nested list; a vector or scalar stands for a row or column."""
    wanted = f"({rows or 'outputs'}, {columns})" if name != "source" else f"({rows},)"
    try:
        array = jnp.asarray(value, dtype)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The prior's `{name}` is no {wanted} array: {error}") from None
    rows = rows or (len(array) if array.ndim == 2 else 1)
    thin = array.ndim < 2 and 1 in (rows, columns) and array.size == rows * columns
    if array.shape != (rows, columns) and not thin:
        raise ValueError(
            f"The prior's `{name}` has shape {array.shape}; to match `initial`, give {wanted}."
        )
    flat = jax.tree.leaves(value)
    if len(flat) != array.size:
        flat = list(array.ravel())
    cells = [
        None
        if isinstance(cell, int | float) and cell == 0
        else jnp.asarray(cell, dtype).reshape(())
        for cell in flat
    ]
    return [cells[row * columns : (row + 1) * columns] for row in range(rows)]


def split(matrix: Float[Array, "rows columns ..."]) -> Entries:
    return [list(row) for row in matrix]


def stack(matrix: Entries, like: Float[Array, "*batch"]) -> Float[Array, "rows columns *batch"]:
    def full(cell: Any) -> Array:
        return jnp.zeros_like(like) if cell is None else jnp.broadcast_to(cell, like.shape)

    return jnp.stack([jnp.stack([full(cell) for cell in row]) for row in matrix])


def _total(terms: list[Any]) -> Any:
    terms = [term for term in terms if term is not None]
    return reduce(add, terms) if terms else None


def plus(*matrices: Entries) -> Entries:
    return [
        [_total(list(cells)) for cells in zip(*rows, strict=True)]
        for rows in zip(*matrices, strict=True)
    ]


def times(left: Entries, right: Entries) -> Entries:
    def dot(row: list[Any], column: tuple[Any, ...]) -> Any:
        pairs = zip(row, column, strict=True)
        return _total([a * b for a, b in pairs if a is not None and b is not None])

    return [[dot(row, column) for column in zip(*right, strict=True)] for row in left]


def scaled(matrix: Entries, factor: ArrayLike) -> Entries:
    return [[None if cell is None else cell * factor for cell in row] for row in matrix]


def diagonal(value: Any, size: int) -> Entries:
    return [[value if row == column else None for column in range(size)] for row in range(size)]
