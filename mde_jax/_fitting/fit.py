"""From runs to a tuned emulator with calibrated error bars."""

import dataclasses
import sys

import jax.numpy as jnp
import numpy as np

from .._base import (
    MAX_WORKING_BYTES,
    one_blas_thread,
    progress_bar,
    require_at_most,
    require_float64,
)
from .._conditioning import describe, survey
from .._emulator import Emulator, HeldOut, Model
from .._priors import AbstractPrior, Coupling
from .._runs import Runs
from .candidates import MECHANISM, Candidates
from .condition import condition, first_noise, prepared
from .intervals import fit_error_bars, output_sizes
from .likelihood import tune
from .screening import distinct
from .selection import choose

# Any quadrature gives a valid model, and tuning absorbs an error this small.
_QUADRATURE_TOLERANCE = 5e-3
# A prior is tuned once, on all runs, which flatters its held-out errors by about this share.
_TUNED_ON_ALL = 0.2


@one_blas_thread()
def fit(
    runs: Runs,
    prior: AbstractPrior | None = None,
    *,
    coupling: Coupling | None = None,
    positive: bool = False,
    steps: int = 30,
    progress: bool = True,
) -> Emulator:
    """Tune an emulator, choose its structure by cross-validation, and condition it on `runs`.

    Args:
        prior: the mechanism. Without one, a network of stores is learnt from the forcing.
        coupling: the kind of coupling through the prior's states; by default `Matern()`.
        positive: keep every output, and every draw, above zero.
        steps: of the optimiser that tunes the prior's constants and noise.
        progress: show progress, and at the end `emulator.summary()`, on standard error.
    """
    require_float64("Fitting")
    runs = distinct(runs)
    outputs = np.atleast_3d(runs.outputs)
    _check_options(runs, prior, coupling, positive, steps)
    inputs = describe(runs, logarithms=True)
    bare, noise, response = Model(inputs), None, None
    if prior is not None:
        prior = prepared(prior, inputs, runs)
        found = survey(prior, inputs, runs, _QUADRATURE_TOLERANCE)
        misfit = np.sqrt(np.nanmean((outputs - found.response) ** 2, axis=(0, 1)))
        sizes = np.maximum(misfit, 1e-9 * output_sizes(outputs))
        noise = first_noise(found, inputs, runs, coupling, share=found.share_for(sizes))
        with progress_bar("Tuning the prior", steps, progress) as bar:
            prior, noise = tune(prior, noise, found.plan, inputs, outputs, sizes, steps, bar.update)
        found = survey(prior, inputs, runs, _QUADRATURE_TOLERANCE)
        bare, response = Model(inputs, prior, found.plan), found.response

    with progress_bar("Cross-validating", None, progress, " fits") as bar:
        candidates = Candidates(bare, outputs, noise, response, bar.update)
        weights = choose(candidates)
        mean, std = np.sum([w * candidates.all_held_out(r) for r, w in weights.items()], axis=0)
        model = candidates.model(weights, None)
    allowance = 1 + _TUNED_ON_ALL * weights.get(MECHANISM, 0)
    response = candidates.response(None)
    bars = fit_error_bars(outputs, mean, std, response, np.asarray(inputs.steps), allowance)
    softness = jnp.asarray(1e-6 * output_sizes(outputs)) if positive else None
    model = dataclasses.replace(model, error_bars=bars, softness=softness)
    std = np.asarray(bars.scale) * (std + np.asarray(bars.floor))
    held_out = HeldOut(np.maximum(mean, 0) if positive else mean, std)
    choices = tuple(f"{weight:.0%} {recipe.words()}" for recipe, weight in weights.items())
    emulator = Emulator(runs, model, held_out, choices)
    if progress:
        print(emulator.summary(), file=sys.stderr)
    return emulator


def refit(emulator: Emulator, runs: Runs) -> Emulator:
    """An emulator made as `emulator` was, from other runs."""
    model = emulator._model
    if model.error_bars is None:
        assert model.mechanism is not None and model.prior is not None
        noise = model.mechanism.noise
        return condition(runs, model.prior, coupling=noise.coupling, noise=noise.matrix)
    positive = model.softness is not None
    return fit(runs, model.prior, coupling=emulator.coupling, positive=positive, progress=False)


def _check_options(
    runs: Runs, prior: AbstractPrior | None, coupling: Coupling | None, positive: bool, steps: int
) -> None:
    if prior is None and coupling is not None:
        raise ValueError("`coupling` acts through a prior's states; give `prior` too, or drop it.")
    if not isinstance(steps, int) or steps < 1:
        raise ValueError(f"`steps` is {steps!r}; give a whole number, 1 or more.")
    outputs = np.atleast_3d(runs.outputs)
    # Tuning holds about a dozen matrices of runs x runs for each window of each output.
    working = 8 * 12 * len(runs) ** 2 * max(27, 2 * outputs.shape[2])
    require_at_most(working, MAX_WORKING_BYTES, "bytes of working memory", "Fit fewer outputs.")
    negative = outputs < -1e-3 * output_sizes(outputs)
    for run, step, column in np.argwhere(negative & positive)[:1]:
        raise ValueError(
            f"`positive` is set, but {runs.output_names[column]!r} is negative "
            f"in run {runs.run_names[run]!r} at time {runs.times[step]:g}. Leave `positive` off."
        )
