"""From runs to a tuned emulator with calibrated predictive intervals."""

import dataclasses
import sys
from collections.abc import Collection, Mapping

import numpy as np

from .._base import MAX_WORKING_BYTES, one_blas_thread, require_at_most, require_count, warn
from .._emulator import Emulator, HeldOut, in_float64
from .._fields import is_field
from .._output_gp import window_count
from .._priors import AbstractPrior, Coupling
from .._runs import Runs
from .._statistics import run_order
from .assembly import FitTask, assemble
from .fields import assemble_field
from .limits import checked_limits, fit_limits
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
    """Make an emulator of `runs`, tuned and checked by cross-validation.

    With a `prior` the paper's filter conditions it on the runs. Without one, recurrent networks
    learn the response to the forcing. If the runs share their forcing or have none, Gaussian
    processes on the outputs join in. More than 16 outputs and no prior make a field, whose outputs
    share that work.

    Args:
        runs: the simulator's runs.
        prior: a mechanism that resembles the simulator, whose `Constant`s are tuned.
        coupling: the kind of coupling through the prior's states; by default `Matern()`.
        positive: keep every output, and every draw, above zero.
        limits: `(lower, upper)` for all outputs, or by name; None is an open end. They hold for
            the mean and for draws.
        keep: the names of runs to keep whole although they look unstable, or True for all.
        quick: give up some accuracy for a much shorter fit. A quick fit looks for no stocks or
            dead times, so it is poorer over records that outlast the runs.
        steps: of the optimiser that tunes the prior's constants and noise.
        progress: show progress, and at the end `emulator.summary()`, on standard error.

    Returns:
        The emulator.

    Example:
        >>> unforced = mde.Runs(runs.params, runs.outputs, runs.times)
        >>> mde.fit(unforced, positive=True, quick=True, progress=False)
        Emulator(12 runs, 2 parameters, 30 steps)
    """
    distinct_runs = owners(runs).max() + 1
    if prior is None and coupling is not None:
        raise ValueError("`coupling` acts through a prior's states; give `prior` too, or drop it.")
    require_count(steps, "steps")
    shares_work = prior is None and is_field(runs)
    if not shares_work:
        _check_size(runs, distinct_runs)
    runs = stable(runs, keep)
    ends, owner = checked_limits(runs, limits, positive), owners(runs)
    design, differing = merged(runs, owner)
    is_stochastic = len(differing) - len(set(owner[differing])) >= _FEWEST_REPLICATES
    if not is_stochastic:
        runs = distinct(runs)
        owner = np.arange(len(runs))
    _warn_if_few(design)

    order = run_order(design)
    observed = np.atleast_3d(runs.outputs)
    task = FitTask(
        design[order], observed, np.argsort(order)[owner], is_stochastic, quick, progress
    )
    predictor, held_out, words = (
        assemble_field(task) if shares_work else assemble(task, prior, coupling, steps)
    )
    predictor = dataclasses.replace(predictor, limits=fit_limits(runs, ends))
    held_out = HeldOut(np.clip(held_out.mean, *ends.T), held_out.std)
    emulator = Emulator(runs, predictor, held_out, tuple(words), quick)
    if progress:
        print(emulator.summary(), file=sys.stderr)
    return emulator


def _check_size(runs: Runs, count: int) -> None:
    _, steps, outputs = np.atleast_3d(runs.outputs).shape
    # Conditioning holds about a dozen matrices of runs x runs for each window of each output.
    working = 8 * 12 * int(count) ** 2 * outputs * window_count(steps, outputs)
    require_at_most(working, MAX_WORKING_BYTES, "bytes of working memory", "Fit fewer outputs.")


def _warn_if_few(runs: Runs) -> None:
    if len(runs) < np.clip(2 * len(runs.param_names), FEWEST_TRUSTED, _ALWAYS_TRUSTED):
        warn(
            f"With only {len(runs)} distinct runs the intervals cannot be checked, and may be far "
            "too narrow. Use several runs for each parameter."
        )
