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
from .._emulator import Emulator, HeldOut, in_float64
from .._priors import AbstractPrior, Coupling
from .._runs import Runs
from .assembly import Task, assemble
from .groups import window_count
from .limits import checked_limits, fit_limits
from .ordering import run_order
from .screening import distinct, merged, owners, stable

Ends = tuple[float | None, float | None]

_FEWEST_REPLICATES = 3  # beyond the first at each of their inputs
FEWEST_TRUSTED, _ALWAYS_TRUSTED = 6, 10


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
        quick: give up some accuracy for a fit in about a third of the time, and for an emulator
            that is several times faster under new forcing.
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
    if len(runs) < np.clip(2 * len(runs.param_names), FEWEST_TRUSTED, _ALWAYS_TRUSTED):
        warn(
            f"With only {len(runs)} distinct runs the error bars cannot be checked, and may be far "
            "too narrow. Use several runs for each parameter."
        )
