"""Find dead times. Descent cannot: a delay that is far off has no useful gradient.

In each run, an autoregression is given the forcing at every lag in turn. If one lag explains far
more than none does, the runs' lags are regressed on the parameters.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from .._algebra import quick_jit
from .._statistics import FEWEST_RUNS, RunSeries
from .dead_time import DeadTime

_SHORTEST, _LONGEST = 3, 256  # stores can make a shorter delay by themselves
_MOST_STEPS, _MOST_RUNS, _MOST_OUTPUTS, _MOST_DELAYS = 1500, 64, 4, 3
_CLEAR = 0.6  # of the squared error with no delay
_SCATTER = 0.15  # of the usual delay, about its regression


def dead_times(
    unit: Float[np.ndarray, "n d"], forcing: Float[np.ndarray, "n N k"], outputs: RunSeries
) -> tuple[DeadTime, ...]:
    found, unit = [], unit[:_MOST_RUNS]
    for column in range(forcing.shape[2]):
        values, taken = forcing[..., column], []
        before = 0.0 if values.min() <= 0 <= values.max() else float(np.median(values[:, 0]))
        for output in np.moveaxis(outputs, 2, 0)[:_MOST_OUTPUTS]:
            runs = zip(
                forcing[: len(unit), :_MOST_STEPS], output[: len(unit), :_MOST_STEPS], strict=True
            )
            lags = np.array([_lag(*run, column, before) for run in runs])
            known = ~np.isnan(lags)
            if known.sum() < max(len(lags) / 2, FEWEST_RUNS):
                continue
            if any(np.nanmedian(abs(lags - other)) < _SHORTEST for other in taken):
                continue
            if law := _regressed(unit[known], lags[known]):
                taken.append(lags)
                longest = int(1.5 * lags[known].max()) + 2
                coefficients, start = jax.device_put((law[0], np.float64(before)))
                found.append(DeadTime(coefficients, start, column, law[1], longest))
    return tuple(found[:_MOST_DELAYS])


def _lag(forcing: np.ndarray, output: np.ndarray, column: int, before: float) -> float:
    """In steps and their fraction; NaN if the run shows none."""
    steps = np.flatnonzero(~np.isnan(output[2:] + output[1:-1] + output[:-2])) + 2
    most = min(len(steps) // 3, _LONGEST)
    if most <= _SHORTEST or len(steps) < 8 * (forcing.shape[1] + 2):
        return np.nan
    usual = [
        np.ones(len(steps)),
        output[steps - 1],
        output[steps - 2],
        forcing[steps],
        forcing[steps - 1],
    ]
    usual = np.column_stack(usual)
    basis, sizes, _ = np.linalg.svd(usual / (abs(usual).max(axis=0) + 1e-300), full_matrices=False)
    basis = basis[:, sizes > 1e-9 * sizes[0]]
    past = np.append(np.full(most + 1, before), forcing[:, column])
    table = np.column_stack([output[steps], sliding_window_view(past, most + 2)[steps, -3::-1]])
    table = table - basis @ (basis.T @ table)
    left, early, late = table[:, 0], table[:, 1:-1], table[:, 2:]
    # Two neighbouring lags at a time, whose coefficients share out the fraction.
    a, b, c = (np.sum(x * y, axis=0) for x, y in ((early, early), (early, late), (late, late)))
    p, q = left @ early, left @ late
    determinant = a * c - b**2 + 1e-9 * (a * c).max() + 1e-300
    first, second = (c * p - b * q) / determinant, (a * q - b * p) / determinant
    squares = left @ left - first * p - second * q
    best = int(np.argmin(squares))
    if (
        left @ left < 1e-14 * len(steps) * output[steps].var()
        or not squares[best] < _CLEAR * squares[0]
    ):
        return np.nan
    return 2 + best + float(np.clip(second[best] / (first[best] + second[best]), 0, 1))


def _regressed(unit: np.ndarray, lags: np.ndarray) -> tuple[np.ndarray, bool] | None:
    """The coefficients, and whether they are for the logarithm. None if the lags only scatter."""
    terms, laws = np.column_stack([np.ones(len(unit)), unit, unit**2]), []
    for is_logarithmic in (False, True):
        coefficients = _sparse_fit(terms, np.log(lags) if is_logarithmic else lags)
        fitted = np.exp(terms @ coefficients) if is_logarithmic else terms @ coefficients
        laws.append((np.quantile(abs(fitted - lags), 0.7), coefficients, is_logarithmic))
    scatter, *law = min(laws, key=lambda law: law[0])
    usual = np.median(lags)
    return tuple(law) if usual >= _SHORTEST and scatter < _SCATTER * usual else None  # pyright: ignore[reportReturnType]


def _sparse_fit(terms: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Forward selection by least absolute deviations, since some runs' lags are far off."""

    def fitted(chosen: list[int]) -> tuple[float, np.ndarray, list[int]]:
        roots, found = np.ones(len(values)), np.zeros(terms.shape[1])
        for _ in range(15):
            found[chosen] = np.linalg.lstsq(terms[:, chosen] * roots[:, None], values * roots)[0]
            roots = 1 / np.sqrt(abs(values - terms @ found) + 1e-3 * values.mean())
        return float(np.mean(roots**-2)), found, chosen

    best = fitted([0])
    while len(best[2]) < min(len(values) // 3, terms.shape[1]):
        rest = (term for term in range(terms.shape[1]) if term not in best[2])
        more = min((fitted([*best[2], term]) for term in rest), key=lambda fit: fit[0])
        if more[0] > best[0] * (1 - 4 / len(values)):
            break
        best = more
    return best[1]


@quick_jit
def with_delayed(delays: tuple[DeadTime, ...], unit: jax.Array, forcing: jax.Array) -> jax.Array:
    """Each run's forcing, and then its delayed columns."""
    columns = [
        jax.vmap(each.advance, (None, 0, 0))(each.start(), unit, forcing)[1] for each in delays
    ]
    return jnp.concatenate([forcing, *columns], axis=2)
