"""Fit a mixture of kernels to a field, and cross-validate all of that."""

from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import softmax

from .._interface import DesignInputs, logarithmic_warping, unit_params
from .._statistics import RunSeries, leave_one_out, mean_run
from .kernel_tuning import (
    Values,
    common_kernel,
    evidence,
    gram_of,
    specialised,
    usual_kernel,
    whitening,
)
from .mixture import LEVEL, FieldKernel, KernelMixture, tiled
from .sampling import blocks, coarse, some_of

_FOLDS, _KERNELS = 4, 12
TUNINGS = _FOLDS + 1
_MOST_ENTRIES = 2_000_000  # of all Gram matrices, which leaves fewer kernels to many runs
_TUNING_RUNS, _TUNING_VALUES = 96, 6000
# Powers of the likelihood in the kernels' shares. No kernel is true, so the full one is too sure.
_TEMPERINGS = (0.06, 0.12, 0.25, 0.5, 1.0)
_GROUPS = 128  # of values, each with one blend of kernels
_IN_CACHE = 20_000  # runs x values


class Conditioned(NamedTuple):
    """With each run's `mean` and `posterior_std` as predicted without it."""

    mixture: KernelMixture
    mean: RunSeries
    std: RunSeries


def _filled(gram: np.ndarray, values: Values) -> tuple[Values, Values | None]:
    """With the gaps predicted; and what that hides of each known value's left-out residual."""
    gaps = np.isnan(values)
    if not gaps.any():
        return values, None
    filled, hidden, precision = np.nan_to_num(values), np.zeros_like(values), np.linalg.inv(gram)
    patterns: dict[bytes, list[int]] = {}
    for column in np.flatnonzero(gaps.any(axis=0) & ~gaps.all(axis=0)).tolist():
        patterns.setdefault(gaps[:, column].tobytes(), []).append(column)
    for columns in patterns.values():
        absent = gaps[:, columns[0]]
        gain = np.linalg.solve(precision[np.ix_(absent, absent)], precision[absent])
        part = filled[:, columns]
        part[absent] = -gain @ part
        whole = np.diag(precision)
        among = np.where(absent, whole, whole - np.sum(precision[absent] * gain, axis=0))
        filled[:, columns] = part
        hidden[:, columns] = precision @ part * (1 / among - 1 / whole)[:, None]
    return filled, hidden


def _grams(kernels: list[FieldKernel], unit: np.ndarray) -> Float[np.ndarray, "K n n"]:
    return np.array([gram_of(kernel, unit) for kernel in kernels])


def _shares(whiten: np.ndarray, values: Values, tempering: float) -> Float[np.ndarray, "K V"]:
    return softmax(tempering * evidence(whiten, values)[0], axis=0)


def _left_out_variances(grams: Float[np.ndarray, "K n n"]) -> Float[np.ndarray, "K n"]:
    return 1 / np.diagonal(np.linalg.inv(grams), 0, 1, 2)


def _pooled(grams: Float[np.ndarray, "K n n"], usual: np.ndarray) -> Float[np.ndarray, "n n"]:
    """One kernel for all values, to fill their gaps."""
    return np.mean(grams / usual[:, None, None], axis=0)


class _Fold:
    """Under kernels that were tuned without the `held` runs."""

    def __init__(self, grams: Float[np.ndarray, "K n n"], held: Bool[np.ndarray, " n"]) -> None:
        self.held, self._whiten = held, whitening(grams[:, ~held][:, :, ~held])
        variances = _left_out_variances(grams)
        self._relative = (variances / variances.mean(axis=1, keepdims=True))[:, held]
        self._to_residuals = np.concatenate(leave_one_out(grams)[:, held])

    def left_out(self, values: Values, tempering: float) -> tuple[np.ndarray, np.ndarray]:
        """Of each held run given all others: its residuals, and their relative deviation."""
        shares = _shares(self._whiten, values[~self.held], tempering)
        residuals = (self._to_residuals @ values).reshape(*self._relative.shape, -1)
        return np.einsum("kv,knv->nv", shares, residuals), np.sqrt(self._relative.T @ shares)


def _tuned(
    usual: FieldKernel, unit: np.ndarray, sample: Values, rows: np.ndarray
) -> list[FieldKernel]:
    """On these `rows` of the runs."""
    count = int(np.clip(_MOST_ENTRIES // len(unit) ** 2, 2, _KERNELS))
    rows = rows[some_of(len(rows), _TUNING_RUNS)]
    unit, sample = unit[rows], sample[rows]
    sample = sample[:, (abs(sample) > 0).any(axis=0)]
    if not sample.size:
        return [usual]
    common = common_kernel(usual, unit, _filled(_grams([usual], unit)[0], sample)[0])
    return specialised(common, usual, unit, _filled(_grams([common], unit)[0], sample)[0], count)


def _sample(spread: Float[np.ndarray, "N p"], centre: np.ndarray) -> Int[np.ndarray, " _"]:
    """Values to tune on: as many of each output, and of those most where the runs differ."""
    squares = np.where(spread > 1e-12 * abs(centre), spread, 0) ** 2
    chances = (squares / (squares.sum(axis=0) + 1e-300)).ravel()
    if not chances.any():
        return np.zeros(0, int)
    count = min(_TUNING_VALUES, 2 * len(chances))
    return np.random.default_rng(0).choice(len(chances), count, p=chances / chances.sum())


def _groups(shares: Float[np.ndarray, "V K"], count: int) -> list[Int[np.ndarray, " _"]]:
    """Up to `count` groups of one size with similar shares, by halving along their main axis."""
    groups = [np.arange(len(shares))]
    while 2 * len(groups) <= min(count, len(shares)):
        halves = []
        for group in groups:
            centred = shares[group] - shares[group].mean(axis=0)
            axis = np.linalg.eigh(centred.T @ centred)[1][:, -1]
            halves += np.array_split(group[np.argsort(centred @ axis, kind="stable")], 2)
        groups = halves
    return groups


def _tiles(anomalies: Values, shares: Float[np.ndarray, "V K"]) -> tuple[np.ndarray, ...]:
    """A mixture's `shares`, `anomalies` and `places`."""
    groups, labels = _groups(shares, _GROUPS), np.empty(len(shares), int)
    for label, group in enumerate(groups):
        labels[group] = label
    tiles, members, places = tiled(labels)
    pooled = np.array([shares[group].mean(axis=0) for group in groups])
    return pooled[tiles], coarse(anomalies.T[members]), places


def fit_mixture(
    inputs: DesignInputs, params: np.ndarray, outputs: RunSeries, tick: Callable[[], Any]
) -> Conditioned:
    """`tick` is called after each tuning: once for each fold, and once for all runs."""
    unit, runs = np.asarray(unit_params(inputs, params)), np.arange(len(outputs))
    centre = mean_run(outputs)
    values = (outputs - centre).reshape(len(runs), -1)
    spread = np.sqrt(np.nansum(values**2, axis=0) / len(runs))
    values /= np.where(spread > 0, spread, 1)
    sampled = _sample(spread.reshape(centre.shape), centre)

    usual, sample, folds = usual_kernel(logarithmic_warping(inputs)), values[:, sampled], []
    for held in (runs % _FOLDS == number for number in range(min(_FOLDS, len(runs)))):
        # All folds tune on as many runs, so that they share one compiled program.
        rows = runs[~held][: len(runs) * (_FOLDS - 1) // _FOLDS]
        folds.append(_Fold(_grams(_tuned(usual, unit, sample, rows), unit), held))
        tick()
    kernels = _tuned(usual, unit, sample, runs)
    tick()
    grams = _grams(kernels, unit)
    whiten, variances = whitening(grams), _left_out_variances(grams).mean(axis=1)
    values, hidden = _filled(_pooled(grams, variances), values)

    def error(tempering: float) -> float:
        return sum(np.sum(fold.left_out(values[:, sampled], tempering)[0] ** 2) for fold in folds)

    tempering = min(_TEMPERINGS, key=error) if len(sampled) else 1.0
    mean, std = np.empty_like(values), np.empty_like(values)
    shares = np.empty((len(spread), len(grams)))
    for part in blocks(len(spread), max(_IN_CACHE // len(runs), 128)):
        block = np.ascontiguousarray(values[:, part])
        shares[part] = _shares(whiten, block, tempering).T
        for fold in folds:
            residuals, std[fold.held, part] = fold.left_out(block, tempering)
            mean[fold.held, part] = block[fold.held] - residuals
    if hidden is not None:
        mean -= hidden
    mean *= spread
    mean += centre.ravel()
    values *= spread
    *tiles, places = _tiles(values, shares)
    stacked = jax.tree.map(lambda *each: np.stack(each), *kernels)
    middle = grams.mean(axis=1) - LEVEL
    parts = stacked, unit, whiten, middle, variances, centre, *tiles, places.reshape(centre.shape)
    mixture = KernelMixture(*jax.device_put(parts))
    return Conditioned(mixture, mean.reshape(outputs.shape), std.reshape(outputs.shape))


def reconditioned(
    mixture: KernelMixture, inputs: DesignInputs, params: np.ndarray, outputs: RunSeries
) -> KernelMixture:
    """On these runs, with the kernels, shares and centre that it has."""
    unit, stacked = np.asarray(unit_params(inputs, params)), jax.device_get(mixture.kernels)
    kernels = [jax.tree.map(itemgetter(k), stacked) for k in range(len(mixture.usual))]
    grams, values = _grams(kernels, unit), outputs - np.asarray(mixture.centre)
    values = _filled(_pooled(grams, np.asarray(mixture.usual)), values.reshape(len(unit), -1))[0]
    anomalies = np.zeros((*mixture.anomalies.shape[:2], len(unit)))
    anomalies.reshape(-1, len(unit))[np.ravel(mixture.places)] = values.T
    parts = {"design": unit, "whiten": whitening(grams), "anomalies": coarse(anomalies)}
    return replace(mixture, **jax.device_put(parts | {"middle": grams.mean(axis=1) - LEVEL}))
