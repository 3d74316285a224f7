"""An emulator with a few more runs, without fitting all of it again."""

import dataclasses
from itertools import repeat

import jax
import numpy as np

from .._base import one_blas_thread
from .._blend import WithAddedRuns, with_added_runs
from .._emulator import Emulator, HeldOut, in_float64, run_batch
from .._interface import Predictor, part_of, with_part
from .._mechanistic import ExactPosterior, Mechanistic
from .._output_gp import (
    DistilledGP,
    OutputGP,
    OutputGPFitter,
    TimeIndexed,
    at_design,
    distilled_through,
)
from .._runs import Runs
from .._statistics import output_sizes
from .._uncertainty import DesignUncertainty
from .condition import condition
from .fit import FEWEST_TRUSTED, fit
from .limits import checked_limits, fit_limits
from .screening import owners, stable

_MOST_GROWTH = 1.5  # of the runs, for a refit that keeps the structure
_ROUND = 32  # runs; absent ones fill up to a multiple, so that most rounds compile nothing
_MOST_ADDED = 64
_CHUNK = 4


@in_float64
@one_blas_thread()
def refit(emulator: Emulator, runs: Runs) -> Emulator:
    """An emulator made as `emulator` was, from its runs and then some more."""
    predictor, old = emulator._predictor, emulator.runs
    if isinstance(predictor.uncertainty, ExactPosterior):
        assert isinstance(predictor.method, Mechanistic)
        prior, noise = predictor.method.system.prior, predictor.method.conditioning.noise
        return condition(runs, prior, coupling=noise.coupling, noise=noise.matrix)
    limits = None
    if predictor.limits is not None:
        pairs = zip(
            np.asarray(predictor.limits.lower), np.asarray(predictor.limits.upper), strict=True
        )
        limits = dict(zip(runs.output_names, pairs, strict=True))
    runs = stable(runs, [name for name in old.run_names if name in runs.run_names])
    are_distinct = owners(runs).max() + 1 == len(runs)
    if are_distinct and _only_adds(emulator, runs):
        found = _extended(emulator, runs, checked_limits(runs, limits, False))
    else:
        options = {"limits": limits, "keep": True, "quick": emulator._quick, "progress": False}
        found = fit(runs, emulator.prior, coupling=emulator.coupling, **options)
    count = len(found.runs) - len(old)
    if isinstance(predictor.method, WithAddedRuns):
        count += int(np.asarray(predictor.method.present).any(axis=(0, 2)).sum())
    if not (found._predictor.inputs.by_run and are_distinct and count > 0):
        return found
    latest = np.arange(len(found.runs))[-min(count, _MOST_ADDED) :]
    return dataclasses.replace(found, _predictor=_repeating(found._predictor, found.runs, latest))


def _only_adds(emulator: Emulator, runs: Runs) -> bool:
    """Whether `runs` are the emulator's and a few more like them, so that its structure holds."""
    old, predictor = emulator.runs, emulator._predictor
    if predictor.inputs.by_run:
        is_alike = len(runs) <= _MOST_GROWTH * len(predictor.inputs.params)
    else:
        is_alike = (
            emulator.prior is None
            and len(runs) <= _MOST_GROWTH * len(old)
            and np.array_equal(runs.forcing, old.forcing)  # pyright: ignore[reportArgumentType]
        )
    return (
        is_alike
        and not predictor.method.length_refusal
        and FEWEST_TRUSTED <= len(old) < len(runs)
        and np.array_equal(runs.params[: len(old)], old.params)
        and np.array_equal(runs.outputs[: len(old)], old.outputs, equal_nan=True)
    )


def _extended(emulator: Emulator, runs: Runs, ends: np.ndarray) -> Emulator:
    predictor, old, new = emulator._predictor, emulator._held_out, slice(len(emulator.runs), None)
    assert old is not None
    # The old emulator has not seen the new runs, so its errors there are held-out ones.
    forcings = np.asarray(runs.forcing)[new] if predictor.inputs.by_run else repeat(None)
    seen = np.stack(list(map(emulator.predict, runs.params[new], forcings)), axis=1)
    pairs = zip((old.mean, old.std), seen, strict=True)
    held_out = HeldOut(*(np.concatenate([a, np.atleast_3d(b)]) for a, b in pairs))
    if not predictor.inputs.by_run:
        predictor = _conditioned_anew(predictor, runs, old)
    predictor = dataclasses.replace(predictor, limits=fit_limits(runs, ends))
    return Emulator(runs, predictor, held_out, emulator._choices, emulator._quick)


def _filled(rows: np.ndarray, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`rows` repeated up to a round number, and their outputs, with NaN for the repeats."""
    filled = np.resize(rows, len(rows) + -len(rows) % _ROUND)
    is_real = np.arange(len(filled)) < len(rows)
    return filled, np.where(is_real[:, None, None], np.atleast_3d(outputs)[filled], np.nan)


def _conditioned_anew(predictor: Predictor, runs: Runs, held_out: HeldOut) -> Predictor:
    """Its processes tuned and conditioned on `runs`, of which `held_out` has the old ones."""
    rows, outputs = _filled(np.arange(len(runs)), runs.outputs)
    inputs = dataclasses.replace(predictor.inputs, params=jax.device_put(runs.params[rows]))
    old = part_of(predictor.method, OutputGP)
    assert old is not None
    response = None if old.mean_function is None else at_design(old.mean_function, inputs)
    new = OutputGPFitter(inputs, outputs).refit(old, outputs, response)
    if (fast := part_of(predictor.method, DistilledGP)) is not None:
        known = outputs[: len(held_out.mean)]
        errors = np.sqrt(np.nanmean((held_out.mean - known) ** 2, axis=(0, 1)))
        errors += 1e-7 * output_sizes(known)
        count = min(fast.corrected_runs + len(runs) - len(known), _MOST_ADDED)
        new = distilled_through(new, inputs, errors, runs.params[-count:])
    method = with_part(predictor.method, TimeIndexed, lambda _: new)
    uncertainty = with_part(predictor.uncertainty, DesignUncertainty, _without_fixed_error)
    return Predictor(inputs, method, uncertainty, predictor.limits)


def _without_fixed_error(design: DesignUncertainty) -> DesignUncertainty:
    """That of the old surrogate, which was the same for all parameters."""
    zeros = jax.device_put(np.zeros(design.scale.shape))
    return dataclasses.replace(design, surrogate_error=zeros)


def _repeating(predictor: Predictor, runs: Runs, latest: np.ndarray) -> Predictor:
    """`predictor`, under forcing by run, conditioned on its residuals in the `latest` runs."""
    rows, outputs = _filled(latest, runs.outputs)
    forcing = np.asarray(runs.forcing)
    base = with_part(predictor.method, WithAddedRuns, lambda added: added.base)
    bare = dataclasses.replace(predictor, method=base, limits=None)
    found = run_batch(runs, bare, runs.params[latest], forcing[latest], chunk_size=_CHUNK)
    residuals = outputs - np.resize(found, outputs.shape)
    method = with_added_runs(base, predictor.inputs, runs.params[rows], forcing[rows], residuals)
    return dataclasses.replace(predictor, method=method)
