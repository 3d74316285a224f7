"""From runs to a tuned emulator with calibrated error bars."""

import dataclasses
import sys
from collections.abc import Collection, Mapping

import numpy as np

from .._base import (
    MAX_WORKING_BYTES,
    one_blas_thread,
    require_at_most,
    require_count,
    warn,
)
from .._emulator import Emulator, HeldOut, in_float64, run_batch
from .._priors import AbstractPrior, Coupling
from .._runs import Runs
from .assembly import Task, assemble, extend
from .condition import condition
from .groups import window_count
from .limits import checked_limits, fit_limits
from .ordering import run_order
from .screening import distinct, merged, owners, stable

Ends = tuple[float | None, float | None]

_FEWEST_REPLICATES = 3  # beyond the first at each of their inputs
_FEWEST_TRUSTED = 6
_MOST_GROWTH = 1.5  # of the runs, for a refit that keeps the structure


@in_float64
@one_blas_thread()
def fit(
    runs: Runs,
    prior: AbstractPrior | None = None,
    *,
    coupling: Coupling | None = None,
    positive: bool = False,
    limits: Ends | Mapping[str, Ends] | None = None,
    keep: bool | Collection[str] = False,
    quick: bool = False,
    steps: int = 30,
    progress: bool = True,
) -> Emulator:
    """Tune or learn a mechanism, condition it on `runs`, and size its error bars.

    Args:
        prior: the mechanism. Without one, networks of stores are learnt from the forcing.
        coupling: the kind of coupling through the prior's states; by default `Matern()`.
        positive: keep every output, and every draw, above zero.
        limits: `(lower, upper)` for all outputs, or by name; None is an open end. They hold for
            the mean and for draws.
        keep: the names of runs to keep whole although they look unstable, or True for all.
        quick: give up some accuracy for a fit in about a third of the time.
        steps: of the optimiser that tunes the prior's constants and noise.
        progress: show progress, and at the end `emulator.summary()`, on standard error.
    """
    owners(runs)
    if prior is None and coupling is not None:
        raise ValueError("`coupling` acts through a prior's states; give `prior` too, or drop it.")
    require_count(steps, "steps")
    runs = stable(runs, keep)
    ends, owner = checked_limits(runs, limits, positive), owners(runs)
    design, differing = merged(runs, owner)
    is_stochastic = len(differing) - len(set(owner[differing])) >= _FEWEST_REPLICATES
    if not is_stochastic:
        runs = distinct(runs)
        owner = np.arange(len(runs))
    _check_size(design)

    order = run_order(design)
    observed = np.atleast_3d(runs.outputs)
    task = Task(design[order], observed, np.argsort(order)[owner], is_stochastic, quick, progress)
    model, held_out, choices = assemble(task, prior, coupling, steps)
    model = dataclasses.replace(model, limits=fit_limits(runs, ends))
    emulator = Emulator(
        runs, model, HeldOut(np.clip(held_out.mean, *ends.T), held_out.std), choices, quick
    )
    if progress:
        print(emulator.summary(), file=sys.stderr)
    return emulator


def _check_size(runs: Runs) -> None:
    _, steps, outputs = np.atleast_3d(runs.outputs).shape
    # Conditioning holds about a dozen matrices of runs x runs for each window of each output.
    working = 8 * 12 * len(runs) ** 2 * outputs * window_count(steps, outputs)
    require_at_most(working, MAX_WORKING_BYTES, "bytes of working memory", "Fit fewer outputs.")
    if len(runs) < _FEWEST_TRUSTED:
        warn(
            f"With only {len(runs)} distinct runs the error bars cannot be checked, and may be far "
            "too narrow. Use several runs for each parameter."
        )


@in_float64
@one_blas_thread()
def refit(emulator: Emulator, runs: Runs) -> Emulator:
    """An emulator made as `emulator` was, from other runs."""
    model = emulator._model
    if not model.is_tuned:
        assert model.mechanism is not None and model.prior is not None
        noise = model.mechanism.noise
        return condition(runs, model.prior, coupling=noise.coupling, noise=noise.matrix)
    limits = None
    if model.limits is not None:
        pairs = zip(np.asarray(model.limits.lower), np.asarray(model.limits.upper), strict=True)
        limits = dict(zip(runs.output_names, pairs, strict=True))
    runs = stable(runs, [name for name in emulator.runs.run_names if name in runs.run_names])
    if not _only_adds(emulator, runs):
        return fit(
            runs,
            model.prior,
            coupling=emulator.coupling,
            limits=limits,
            keep=True,
            quick=emulator._quick,
            progress=False,
        )

    # The old emulator has not seen the new runs, so its errors there are held-out ones.
    old, ends = emulator._held_out, checked_limits(runs, limits, False)
    assert old is not None
    new = run_batch(emulator.runs, model, runs.params[len(emulator.runs) :], std=True, chunk_size=8)
    pairs = zip((old.mean, old.std), new, strict=True)
    held_out = HeldOut(*(np.concatenate([a, np.atleast_3d(b)]) for a, b in pairs))
    model = dataclasses.replace(extend(model, runs), limits=fit_limits(runs, ends))
    return Emulator(runs, model, held_out, emulator._choices, emulator._quick)


def _only_adds(emulator: Emulator, runs: Runs) -> bool:
    """Whether `runs` are the emulator's and a few more like them, so that its structure holds."""
    old, model = emulator.runs, emulator._model
    bars = model.design_bars
    if (
        model.prior is not None
        or not model.takes_any_length
        or bars is None
        or bars.scatter is not None
    ):
        return False
    return (
        _FEWEST_TRUSTED <= len(old) < len(runs) <= _MOST_GROWTH * len(old)
        and np.array_equal(runs.params[: len(old)], old.params)
        and np.array_equal(runs.outputs[: len(old)], old.outputs, equal_nan=True)
        and np.array_equal(runs.forcing, old.forcing)  # pyright: ignore[reportArgumentType]
        and owners(runs).max() + 1 == len(runs)
    )
