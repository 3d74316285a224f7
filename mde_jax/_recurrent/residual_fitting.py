"""Fit the Gaussian process on the networks' residuals, by the Nystrom approximation."""

import dataclasses
from itertools import product
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .._algebra import quick_jit, rational_quadratic
from .._interface import DesignInputs, compressed
from .._statistics import RunSeries, output_sizes, ridge_weights
from .residual_process import ResidualProcess

_INDUCING_POINTS, _POINTS = 192, 6000
_MEMORIES = np.array([3.0, 20.0])  # of the outputs' running means, in steps
_RATES = tuple(product((0.0, 0.3, 1.0), (0.5, 2.0)))  # of parameters, and of forcing and state
_RIDGES = 10.0 ** np.arange(-6, 2)


@quick_jit
def _features(
    inputs: DesignInputs, blank: ResidualProcess, unit: Array, forcing: Array, outputs: Array
) -> Array:
    def one(unit: Array, forcing: Array, outputs: Array) -> Array:
        return blank.features(blank.start(), unit, compressed(inputs.recent(forcing)), outputs)[1]

    return jax.vmap(one)(unit, forcing, outputs)


def condition_residuals(
    inputs: DesignInputs,
    unit: np.ndarray,
    forcing: np.ndarray,
    outputs: RunSeries,
    mean: RunSeries,
    by_fold: Float[np.ndarray, "folds n N p"],
    folds: np.ndarray,
    worthwhile: float,
) -> tuple[ResidualProcess | None, np.ndarray, float]:
    """The process, `by_fold` as it corrects them, and the share of held-out error that it cuts.

    It is conditioned on the residuals of `mean`. To score it,
    each fold's networks are conditioned on the runs that they were trained on.
    """
    size = np.nanstd(outputs, axis=(0, 1)) + 1e-6 * output_sizes(outputs)
    parts = np.exp(-1 / _MEMORIES), np.nanmean(outputs, axis=(0, 1)), size
    blank = ResidualProcess(*parts, *[np.zeros(0)] * 3)  # pyright: ignore[reportArgumentType]
    features = np.asarray(_features(inputs, blank, unit, forcing, mean))
    random, known = np.random.default_rng(0), np.argwhere(~np.isnan(outputs).any(axis=2))
    if len(known) < 2 * _INDUCING_POINTS:
        return None, by_fold, 0.0
    run, step = known[random.permutation(len(known))[:_POINTS]].T
    residuals = (outputs - by_fold)[:, run, step] / size
    # Inducing points go where the errors are.
    chance = np.linalg.norm(residuals.mean(axis=0), axis=1) + 1e-12
    picked = random.choice(len(run), _INDUCING_POINTS, replace=False, p=chance / chance.sum())
    spread, count = features[run, step].std(axis=0) + 1e-9, unit.shape[1]
    spread[spread < 1e-7] = np.inf  # a fixed parameter, scaled up, would drown all distances
    held = folds[run][None] == np.arange(len(by_fold))[:, None]

    def score(errors: Any) -> np.ndarray:
        """For each output, the mean of the runs' RMSE."""
        sums = [
            np.bincount(run, column**2) / np.maximum(np.bincount(run), 1) for column in errors.T
        ]
        return np.sqrt(sums).mean(axis=1)

    before = score(residuals[folds[run], np.arange(len(run))]) + 1e-300
    trials = []
    for near, alike in _RATES:
        rates = np.repeat(
            [near / count, alike / (len(spread) - count)], [count, len(spread) - count]
        )
        metric = np.sqrt(rates) / spread
        inducing_points = features[run[picked], step[picked]] * metric
        values, vectors = np.linalg.eigh(rational_quadratic(inducing_points, inducing_points))
        whiten = vectors / np.sqrt(np.maximum(values, 0) + 1e-4)
        basis = rational_quadratic(features[run, step] * metric, inducing_points) @ whiten
        gram, left = basis.T @ basis, np.empty((len(_RIDGES), *residuals.shape[1:]))
        ridges, solutions = _RIDGES * len(run) / _INDUCING_POINTS, []
        for rows, residual in zip(held, residuals, strict=True):
            kept = gram - basis[rows].T @ basis[rows]
            pull = basis[~rows].T @ residual[~rows]
            solutions.append(
                np.array([ridge_weights(kept, pull, ridge) for ridge in map(float, ridges)])
            )
            left[:, rows] = residual[rows] - basis[rows] @ solutions[-1]
        ratios = np.array(list(map(score, list(left)))) / before
        best, used = ratios.argmin(axis=0), ratios.min(axis=0) < 1 - worthwhile
        target = basis.T @ ((outputs - mean)[run, step] / size)
        columns = [ridge_weights(gram, target[:, j], float(ridges[i])) for j, i in enumerate(best)]
        by_output = np.array(solutions)[:, best, :, np.arange(len(best))]
        covectors = [
            whiten @ x * (size * used)
            for x in (np.transpose(columns), np.moveaxis(by_output, 0, 2))
        ]
        trials.append(
            (np.where(used, ratios.min(axis=0), 1).mean(), metric, inducing_points, *covectors)
        )
    ratio, metric, inducing_points, covectors, each_fold = min(trials, key=lambda trial: trial[0])
    if ratio == 1:
        return None, by_fold, 0.0
    corrected = by_fold + np.stack(
        [rational_quadratic(rows * metric, inducing_points) @ each_fold for rows in features],
        axis=1,
    )
    found = dataclasses.replace(
        blank, metric=metric, inducing_points=inducing_points, covectors=covectors
    )
    return jax.device_put(found), corrected, float(1 - ratio)
