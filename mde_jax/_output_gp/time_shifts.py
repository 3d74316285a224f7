"""Curve registration: learn how the parameters delay a series, to compare like with like."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._algebra import quick_jit
from .._statistics import among, interpolated, leave_one_out, mean_run, minimise
from .conditioning import overall_gram
from .transformed import MARGIN, resample, shifted_places
from .tuning import some_runs

_KNOTS = 8
_STEPS = 50
_STEEPEST = 0.7  # the delay may grow this much a step; at 1 the series would fold over


def _aligned(series: Float[Array, "N p"], shift: Float[Array, " N"]) -> Float[Array, "M p"]:
    """The series that, delayed by `shift`, gives `series` back."""
    steps = jnp.arange(len(series), dtype=float)
    grid = jnp.arange(len(series) + 2 * MARGIN, dtype=float)
    places = jax.lax.cummax(shifted_places(shift) - 0.1 * steps) + 0.1 * steps
    sources = jnp.interp(grid, places, steps, left="extrapolate", right="extrapolate")
    ahead = jnp.arange(1.0, MARGIN + 2)[:, None]
    before = series[:1] + ahead[::-1] * (series[:1] - series[1:2])
    after = series[-1:] + ahead * (series[-1:] - series[-2:-1])
    return resample(jnp.concatenate([before, series, after]), sources + len(ahead))


_all_aligned = quick_jit(jax.vmap(_aligned))


def _filled(values: Float[np.ndarray, "n N p"]) -> Float[np.ndarray, "n N p"]:
    centre = mean_run(values)
    return centre + interpolated(values - centre)


def align(values: Float[np.ndarray, "n N p"], shifts: Float[np.ndarray, "n N"]) -> np.ndarray:
    gaps = np.asarray(_all_aligned(1.0 * np.isnan(values), shifts)) > 0.5
    return np.where(gaps, np.nan, _all_aligned(_filled(values), shifts))


@partial(quick_jit, level=None)
def _tune(unit: Array, values: Array, known: Array, basis: Array, others: Array) -> Array:
    runs = known.any(axis=(1, 2))

    def loss(weights: Float[Array, "d knots"]) -> Float[Array, ""]:
        shifts = unit @ weights @ basis
        guess = jnp.einsum("ab,btp->atp", others, jax.vmap(_aligned)(values, shifts))
        error = (jax.vmap(resample)(guess, jax.vmap(shifted_places)(shifts)) - values) * known
        roughness = 0.04 * jnp.sum(weights**2) + jnp.sum(jnp.diff(weights, axis=1) ** 2)
        folding = jnp.sum(jnp.maximum(jnp.diff(shifts, axis=1) - _STEEPEST, 0) ** 2)
        return 3 * runs.sum() * jnp.log(jnp.mean(error**2) + 1e-30) + 10 * roughness + 100 * folding

    return minimise(loss, jnp.zeros((unit.shape[1], len(basis))), 0.1, _STEPS) @ basis


def learn_shifts(
    unit: Float[np.ndarray, "n d"], values: Float[np.ndarray, "n N p"]
) -> Float[np.ndarray, "d N"]:
    """The delays under which each run is best predicted from the others."""
    rows = some_runs(len(unit))
    unit, values = unit[rows], values[rows]
    known, filled = ~np.isnan(values), _filled(values)
    spread = filled.std(axis=0).mean(axis=1)
    density = np.sqrt(spread + 0.05 * spread.mean() + 1e-300)
    position = (np.cumsum(density) - density / 2) / density.sum() * (_KNOTS - 1)
    # One unit of delay changes a series about as much as the runs differ.
    natural = np.sqrt(filled.var(axis=0).mean() / ((np.diff(filled, axis=1) ** 2).mean() + 1e-300))
    basis = np.maximum(1 - abs(position - np.arange(_KNOTS)[:, None]), 0) * min(
        natural, len(spread) / 4
    )

    present = known.mean(axis=(1, 2)) > 0.5 * known.mean(axis=(1, 2)).max()
    both, identity = np.outer(present, present), np.eye(len(unit))
    gram = among(present, overall_gram(unit, values - mean_run(values)))
    others = identity - leave_one_out(gram)
    others += (1 - others.sum(axis=1))[:, None] * (both - identity * both) / (present.sum() - 1)
    return np.asarray(_tune(unit, filled, known & present[:, None, None], basis, others))
