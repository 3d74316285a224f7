"""Placing times among the steps of a series, and interpolating there."""

from typing import Any

import numpy as np
from jaxtyping import Float

_SAME_TIME = 1e-6  # of the shortest step


def positions(own: Float[np.ndarray, " N"], times: Float[np.ndarray, " M"]) -> Any:
    """Each of `times` as a fractional index into `own`; NaN outside."""
    slack = _SAME_TIME * (np.diff(own).min() if len(own) > 1 else abs(own[0]))
    position = np.interp(times, own, np.arange(len(own)))
    nearest = np.round(position).astype(int)
    position = np.where(abs(own[nearest] - times) <= slack, nearest, position)
    return np.where((own[0] - slack <= times) & (times <= own[-1] + slack), position, np.nan)


def at_positions(values: Any, position: Float[np.ndarray, " M"]) -> Any:
    """`values`, `(..., N, p)`, interpolated linearly at fractional steps."""
    before, after = np.floor(position).astype(int), np.ceil(position).astype(int)
    share = (position - before).reshape((1,) * (values.ndim - 2) + (-1, 1))
    return (1 - share) * values[..., before, :] + share * values[..., after, :]
