"""Condition the learnt mechanism on the runs, through a coupling that does not know the clock."""

import dataclasses
from itertools import product
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .._algebra import quick_jit
from .._conditioning import Inputs, compressed
from .._emulator import Residuals
from .intervals import output_sizes

Series = Float[np.ndarray, "n N p"]

_ANCHORS, _POINTS = 192, 6000
_MEMORIES = np.array([3.0, 20.0])  # of the outputs' running means, in steps
_REACHES = tuple(product((0.0, 0.3, 1.0), (0.5, 2.0)))  # of parameters, and of forcing and state
_RIDGES = 10.0 ** np.arange(-6, 2)


@quick_jit
def _features(
    inputs: Inputs, blank: Residuals, unit: Array, forcing: Array, outputs: Array
) -> Array:
    def one(unit: Array, forcing: Array, outputs: Array) -> Array:
        return blank.features(blank.start(), unit, compressed(inputs.recent(forcing)), outputs)[1]

    return jax.vmap(one)(unit, forcing, outputs)


def _basis(places: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    squares = np.sum(places**2, axis=-1, keepdims=True) + np.sum(anchors**2, axis=1)
    return 1 / (1 + squares - 2 * places @ anchors.T)


def condition_residuals(
    inputs: Inputs,
    unit: np.ndarray,
    forcing: np.ndarray,
    outputs: Series,
    mean: Series,
    by_fold: Float[np.ndarray, "folds n N p"],
    folds: np.ndarray,
    worthwhile: float,
) -> tuple[Residuals | None, np.ndarray, float]:
    """The process, `by_fold` as it corrects them, and the share of held-out error that it cuts.

    It is conditioned on the misses of `mean`. To score it,
    each fold's networks are conditioned on the runs that they were trained on.
    """
    size = np.nanstd(outputs, axis=(0, 1)) + 1e-6 * output_sizes(outputs)
    parts = np.exp(-1 / _MEMORIES), np.nanmean(outputs, axis=(0, 1)), size
    blank = Residuals(*parts, *[np.zeros(0)] * 3)  # pyright: ignore[reportArgumentType]
    features = np.asarray(_features(inputs, blank, unit, forcing, mean))
    random, known = np.random.default_rng(0), np.argwhere(~np.isnan(outputs).any(axis=2))
    if len(known) < 2 * _ANCHORS:
        return None, by_fold, 0.0
    run, step = known[random.permutation(len(known))[:_POINTS]].T
    misses = (outputs - by_fold)[:, run, step] / size
    # Anchors go where the errors are.
    chance = np.linalg.norm(misses.mean(axis=0), axis=1) + 1e-12
    picked = random.choice(len(run), _ANCHORS, replace=False, p=chance / chance.sum())
    spread, count = features[run, step].std(axis=0) + 1e-9, unit.shape[1]
    held = folds[run][None] == np.arange(len(by_fold))[:, None]

    def score(errors: Any) -> np.ndarray:
        """For each output, the mean of the runs' RMSE."""
        sums = [
            np.bincount(run, column**2) / np.maximum(np.bincount(run), 1) for column in errors.T
        ]
        return np.sqrt(sums).mean(axis=1)

    before = score(misses[folds[run], np.arange(len(run))]) + 1e-300
    trials = []
    for near, alike in _REACHES:
        reach = np.repeat(
            [near / count, alike / (len(spread) - count)], [count, len(spread) - count]
        )
        metric = np.sqrt(reach) / spread
        anchors = features[run[picked], step[picked]] * metric
        values, vectors = np.linalg.eigh(_basis(anchors, anchors))
        whiten = vectors / np.sqrt(np.maximum(values, 0) + 1e-4)
        basis = _basis(features[run, step] * metric, anchors) @ whiten
        gram, left = basis.T @ basis, np.empty((len(_RIDGES), *misses.shape[1:]))
        ridges, solutions = _RIDGES * len(run) / _ANCHORS, []
        for rows, miss in zip(held, misses, strict=True):
            values, vectors = np.linalg.eigh(gram - basis[rows].T @ basis[rows])
            pull = vectors.T @ (basis[~rows].T @ miss[~rows])
            solutions.append(vectors @ (pull / (values + ridges[:, None])[..., None]))
            left[:, rows] = miss[rows] - basis[rows] @ solutions[-1]
        ratios = np.array(list(map(score, list(left)))) / before
        best, used = ratios.argmin(axis=0), ratios.min(axis=0) < 1 - worthwhile
        target = basis.T @ ((outputs - mean)[run, step] / size)
        columns = [
            np.linalg.solve(gram + ridges[i] * np.eye(_ANCHORS), target[:, j])
            for j, i in enumerate(best)
        ]
        by_output = np.array(solutions)[:, best, :, np.arange(len(best))]
        covectors = [
            whiten @ x * (size * used)
            for x in (np.transpose(columns), np.moveaxis(by_output, 0, 2))
        ]
        trials.append((np.where(used, ratios.min(axis=0), 1).mean(), metric, anchors, *covectors))
    ratio, metric, anchors, covectors, each_fold = min(trials, key=lambda trial: trial[0])
    if ratio == 1:
        return None, by_fold, 0.0
    corrected = by_fold + np.stack(
        [_basis(rows * metric, anchors) @ each_fold for rows in features], axis=1
    )
    found = dataclasses.replace(blank, metric=metric, anchors=anchors, covectors=covectors)
    return jax.device_put(found), corrected, float(1 - ratio)
