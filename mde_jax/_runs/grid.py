"""Placing times among the steps of a series, and moving values from one grid to another."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

ROUNDING = 0.01  # of a step: times written with few digits may be this far off
_SAME_TIME = 1e-6  # of the shortest step


def positions(own: Float[np.ndarray, " N"], times: Float[np.ndarray, " M"]) -> Any:
    """Each of `times` as a fractional index into `own`; NaN outside."""
    slack = _SAME_TIME * (np.diff(own).min() if len(own) > 1 else abs(own[0]))
    position = np.interp(times, own, np.arange(len(own)))
    nearest = np.round(np.nan_to_num(position)).astype(int)
    position = np.where(abs(own[nearest] - times) <= slack, nearest, position)
    return np.where((own[0] - slack <= times) & (times <= own[-1] + slack), position, np.nan)


def at_positions(values: Any, position: Float[np.ndarray, " M"]) -> Any:
    """`values`, `(..., N, p)`, interpolated linearly at fractional steps."""
    before, after = np.floor(position).astype(int), np.ceil(position).astype(int)
    share = (position - before).reshape((1,) * (values.ndim - 2) + (-1, 1))
    return (1 - share) * values[..., before, :] + share * values[..., after, :]


def even_step(edges: Float[np.ndarray, " N"]) -> float | None:
    """The step between `edges`, if it is one throughout but for rounding."""
    step = float(edges[-1] - edges[0]) / (len(edges) - 1)
    return step if np.allclose(np.diff(edges), step, rtol=ROUNDING, atol=0) else None


def steps_within(first: float, last: float, step: float) -> Float[np.ndarray, " edges"]:
    """The edges of as many whole steps as fit."""
    return first + step * np.arange(int((last - first) / step + ROUNDING) + 1)


def average_onto(
    values: Float[np.ndarray, "... M k"],
    edges: Float[np.ndarray, " _"],
    onto: Float[np.ndarray, " _"],
) -> Float[np.ndarray, "... N k"]:
    """Values that hold between `edges`, as means between the edges `onto`.

    Finer values are averaged and coarser ones held, so the total is kept. A step is NaN if it
    holds a NaN or is not covered.
    """
    lengths = np.diff(onto)
    # An edge that misses a step only by rounding would leak a sliver of its neighbour.
    nearest = onto[np.searchsorted((onto[1:] + onto[:-1]) / 2, edges)]
    shortest = min(lengths.min(), np.diff(edges).min())
    edges = np.where(abs(nearest - edges) < _SAME_TIME * shortest, nearest, edges)
    cuts = np.union1d(onto, edges[(edges > onto[0]) & (edges < onto[-1])])
    rows = np.clip(np.searchsorted(edges, cuts[:-1], side="right") - 1, 0, len(edges) - 2)
    shares = np.diff(cuts) / lengths[np.searchsorted(onto, cuts[:-1], side="right") - 1]
    parts = values[..., rows, :] * shares[:, None]
    means = np.add.reduceat(parts, np.searchsorted(cuts, onto[:-1]), axis=-2)
    slack = ROUNDING * lengths
    means[..., (onto[:-1] < edges[0] - slack) | (onto[1:] > edges[-1] + slack), :] = np.nan
    return means


def row_lengths(
    times: Float[np.ndarray, " N"], *, are_ends: bool = False
) -> Float[np.ndarray, " N"]:
    """Of the intervals that `times` stamp. Months differ, but a longer pause is rows left out."""
    steps = np.diff(times)
    if not len(steps):
        return np.zeros(len(times))
    usual = np.quantile(steps, 0.1, method="lower")
    steps = np.where(steps < 1.2 * usual, steps, usual)
    return np.append(usual, steps) if are_ends else np.append(steps, usual)


def onto_steps(
    values: Float[np.ndarray, "... M k"],
    edges: Float[np.ndarray, " _"],
    onto: Float[np.ndarray, " _"],
    are_depths: Sequence[bool],
) -> Float[np.ndarray, "... N k"]:
    """As `average_onto`, but a column that holds the depth in each row is added up or shared."""
    before, after = (np.where(are_depths, np.diff(x)[:, None], 1) for x in (edges, onto))
    return average_onto(values / before, edges, onto) * after
