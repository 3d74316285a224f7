"""The Nash-Sutcliffe efficiency (NSE), as a score in NumPy and as a loss in JAX."""

from typing import Any

import numpy as np

_ROUNDING = 1e-12  # of the values: a series that varies less is constant


def efficiency(predicted: np.ndarray, observed: np.ndarray, *, pooled: bool = False) -> np.ndarray:
    """The NSE of each column of `(..., N, p)` series, in which NaN is a gap."""
    return 1 - inefficiency(predicted, observed, ~np.isnan(predicted + observed), pooled=pooled)


def inefficiency(
    predicted: Any, observed: Any, known: Any, *, pooled: bool = False, undefined: float = np.nan
) -> Any:
    """1 - NSE over the `known` values, which unlike the NSE keeps its digits near a perfect fit.

    Args:
        pooled: sum over a first axis of runs too, each about its own mean.
        undefined: the result where `observed` is constant or has no known value.
    """
    xp = predicted.__array_namespace__()

    def total(values: Any) -> Any:
        return xp.sum(xp.where(known, values, 0), axis=-2, keepdims=True)

    mean = total(observed) / xp.maximum(total(1), 1)
    errors, spread = total((predicted - observed) ** 2), total((observed - mean) ** 2)
    spread = xp.where(spread > _ROUNDING**2 * total(observed**2), spread, 0)
    if pooled:
        errors, spread = errors.sum(axis=0), spread.sum(axis=0)
    return xp.where(spread > 0, errors / xp.where(spread > 0, spread, 1), undefined)[..., 0, :]
