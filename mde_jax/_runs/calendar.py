"""The clock as columns of forcing, for a simulator whose inputs follow the hour or the season.

Their names are part of stored runs and emulators. All lie between 0 and 1, since a network of
conserving stores takes no negative forcing.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base import warn
from .clock import Clock, Times

_COLUMNS = {
    "hour": ("hour_of_day_cos", "hour_of_day_sin"),
    "weekend": ("is_weekend",),
    "weekday": ("day_of_week_cos", "day_of_week_sin"),
    "season": ("day_of_year_cos", "day_of_year_sin"),
}
_NAMES = frozenset(name for names in _COLUMNS.values() for name in names)
_A_MONDAY = "2024-01-01T00:00:00"


def calendar_names(kinds: Sequence[str]) -> tuple[str, ...]:
    """`kinds` are among "hour", "weekend", "weekday" and "season"."""
    return tuple(name for kind, names in _COLUMNS.items() if kind in kinds for name in names)


def without_calendar(names: Sequence[str]) -> tuple[str, ...]:
    return tuple(name for name in names if name not in _NAMES)


def calendar_columns(names: Sequence[str], edges: Times, clock: Clock) -> Float[np.ndarray, "N c"]:
    """In the middle of each step."""
    if not clock.is_dated:
        warn(
            "This emulator follows the clock, but the forcing has no dates, so it is taken to "
            "begin at midnight on a Monday in January. Give a table with dates."
        )
        edges, clock = edges - edges[0], Clock(clock.unit or "h", _A_MONDAY)
    moments = clock.datetimes((edges[1:] + edges[:-1]) / 2)
    days = (moments - np.datetime64(_A_MONDAY)) / np.timedelta64(1, "D")
    columns = {"is_weekend": 1.0 * (days % 7 >= 5)}
    for stem, length in (("hour_of_day", 1), ("day_of_week", 7), ("day_of_year", 365.2425)):
        angle = 2 * np.pi * days / length
        columns[f"{stem}_cos"] = (1 + np.cos(angle)) / 2
        columns[f"{stem}_sin"] = (1 + np.sin(angle)) / 2
    return np.stack([columns[name] for name in names], axis=1)


def with_calendar(names: Sequence[str], values: Any, edges: Times, clock: Clock) -> Any:
    """`values`, `(..., N, k)`, has the columns of `names` that are not the clock's."""
    given = without_calendar(names)
    if not (added := [name for name in names if name not in given]):
        return values
    library: Any = jnp if isinstance(values, jax.Array) else np
    columns = calendar_columns(added, edges, clock).astype(values.dtype)
    columns = library.broadcast_to(columns, (*values.shape[:-1], len(added)))
    order = [[*given, *added].index(name) for name in names]
    return library.concatenate([values, columns], axis=-1)[..., np.array(order)]
