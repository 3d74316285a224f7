"""The way of one fit: a mechanism, then what conditions it, then the predictive uncertainty."""

import dataclasses
from functools import cache
from typing import NamedTuple

import numpy as np

from .._base import progress_bar, warn
from .._blend import (
    MECHANISTIC,
    MOST_CANDIDATES,
    Blend,
    Candidates,
    Hybrid,
    needs_mechanism,
    select,
)
from .._emulator import HeldOut, cast
from .._interface import DesignInputs, Method, Predictor, describe, unit_params
from .._mechanistic import Mechanistic, Noise, PriorMean, prepared, tuned_prior
from .._output_gp import at_design, distilled, distilled_response, relevant, with_matched_variance
from .._priors import AbstractPrior, Coupling
from .._recurrent import Learning, learn
from .._runs import Runs, listed
from .._statistics import (
    RunSeries,
    folds_of,
    held_out,
    output_sizes,
    parameter_order,
    stacking_weights,
)
from .._surrogates import RadialSurrogate
from .._uncertainty import (
    fit_design_uncertainty,
    fit_scatter,
    guessed_uncertainty,
    measured_uncertainty,
)

# A prior is tuned once, on all runs, which flatters its held-out errors by about this share.
_TUNED_ON_ALL = 0.2
_QUICK_EFFORT = 0.25


class FitTask(NamedTuple):
    """`design` has a run for each distinct input; `owners` has its row for each run `observed`."""

    design: Runs
    observed: RunSeries
    owners: np.ndarray
    is_stochastic: bool
    quick: bool
    progress: bool

    @property
    def outputs(self) -> RunSeries:
        return np.atleast_3d(self.design.outputs)


class Assembled(NamedTuple):
    """With each observed run as predicted without it, and what was chosen, in words."""

    predictor: Predictor
    held_out: HeldOut
    words: list[str]


class _TunedPrior(NamedTuple):
    system: PriorMean
    noise: Noise
    response: RunSeries


def assemble(
    task: FitTask, prior: AbstractPrior | None, coupling: Coupling | None, steps: int
) -> Assembled:
    inputs = describe(task.design, logarithms=True)
    tuned, words = None, []
    if prior is None:
        inputs, words = with_coordinates(inputs, task)
    else:
        coupling = cast(coupling, np.float64)
        prior, inputs = prepared(cast(prior, np.float64), coupling, inputs, task.design)
        with progress_bar("Tuning the prior", steps, task.progress) as bar:
            tuned = _TunedPrior(
                *tuned_prior(prior, coupling, inputs, task.design, steps, bar.update)
            )
    folds = folds_of(np.asarray(inputs.forcing), len(task.design))
    found = (_under_many_forcings if inputs.by_run else _under_one_forcing)(
        task, inputs, tuned, folds
    )
    if task.is_stochastic:
        words.append("the scatter between replicates, which intervals and draws include")
    return found._replace(words=found.words + words)


def with_coordinates(inputs: DesignInputs, task: FitTask) -> tuple[DesignInputs, list[str]]:
    """In an order of their own, one for each level of a category, and only those that matter."""
    runs, coordinates = task.design, []
    for column in parameter_order(runs).tolist():
        levels = range(len(runs.levels[column]))
        if unseen := [runs.levels[column][x] for x in levels if x not in runs.params[:, column]]:
            warn(
                f"No run has {runs.param_names[column]!r} at {listed(unseen)}, so the emulator "
                "can only guess there. Add such runs."
            )
        coordinates += [(column, level) for level in levels or [None]]
    inputs = dataclasses.replace(inputs, coordinates=tuple(coordinates))
    if inputs.by_run:
        return inputs, []
    unit = np.asarray(unit_params(inputs, inputs.params))
    kept = [coordinates[j] for j in relevant(unit, task.outputs)]
    if len(kept) == len(coordinates):
        return inputs, []
    names = [runs.param_names[column] for column in sorted({column for column, _ in kept})]
    words = f"only {', '.join(names)}: the runs show no effect of the other parameters"
    return dataclasses.replace(inputs, coordinates=tuple(kept)), [words]


def _learning(
    task: FitTask, inputs: DesignInputs, outputs: RunSeries, folds: np.ndarray
) -> Learning:
    unit = np.asarray(unit_params(inputs, inputs.params))
    return learn(inputs, unit, outputs, folds, _QUICK_EFFORT if task.quick else 1.0, task.progress)


def _rmse(errors: RunSeries, outputs: RunSeries) -> np.ndarray:
    return np.sqrt(np.nanmean(errors**2, axis=(0, 1))) + 1e-7 * output_sizes(outputs)


def _under_one_forcing(
    task: FitTask, inputs: DesignInputs, tuned: _TunedPrior | None, folds: np.ndarray
) -> Assembled:
    """All runs share their forcing, or have none, so processes on the outputs can model them."""
    outputs, is_forced = task.outputs, bool(task.design.forcing_names)
    learning = _learning(task, inputs, outputs, folds) if is_forced and tuned is None else None
    alone = None if tuned is None else tuned.response
    if learning is not None:
        alone = held_out(learning.by_fold, folds)

    @cache
    def mean_function() -> RadialSurrogate:
        assert learning is not None and alone is not None
        return distilled_response(learning.best, inputs, _rmse(alone - outputs, outputs))

    def response(fold: int | None) -> RunSeries:
        assert alone is not None
        if learning is None:
            return alone
        return at_design(mean_function(), inputs) if fold is None else learning.by_fold[fold]

    total = MOST_CANDIDATES * (folds.max() + 1)
    with progress_bar("Cross-validating", total, task.progress, " fits") as bar:
        given = None if tuned is None else (tuned.system, tuned.noise)
        responses = None if alone is None else response
        candidates = Candidates(inputs, outputs, folds, given, responses, bar.update)
        candidates.settle_nugget()
        weights = select(candidates, task.quick)
        blended = candidates.blended(weights)
        bar.total = bar.done + 1
        bar.note("conditioning on all runs")
        method: Method
        if tuned is None:
            processes = candidates.processes(weights, None)
            for entry in filter(needs_mechanism, weights):
                fold_std = candidates.all_held_out(entry)[1]
                processes = with_matched_variance(processes, inputs, fold_std)
                processes = dataclasses.replace(processes, mean_function=mean_function())
            fast, surrogate_error = distilled(
                processes, inputs, _rmse(blended[0] - outputs, outputs)
            )
            method = fast if learning is None else Blend(learning.learnt, fast)
        else:
            method, surrogate_error = candidates.method(weights, None), 0.0
        bar.update()

    scatter = fit_scatter(outputs, task.observed, task.owners) if task.is_stochastic else None
    mean, std, spread = (each[task.owners] for each in blended)
    allowance = 1 + _TUNED_ON_ALL * weights.get(MECHANISTIC, 0)
    uncertainty, std = fit_design_uncertainty(
        task.observed,
        (mean, std, spread),
        np.asarray(inputs.steps),
        scatter,
        allowance,
        surrogate_error,
    )
    if is_forced and alone is not None:
        uncertainty = guessed_uncertainty(uncertainty, inputs, outputs, alone, tuned is None)
    shares: dict[str, float] = {}
    for entry, weight in weights.items():
        shares[entry.words()] = shares.get(entry.words(), 0.0) + weight
    words = [f"{share:.0%} {what}" for what, share in shares.items()]
    if learning is not None:
        words.append(f"under other forcing, {learning.words}")
    return Assembled(Predictor(inputs, method, uncertainty), HeldOut(mean, std), words)


def _under_many_forcings(
    task: FitTask, inputs: DesignInputs, tuned: _TunedPrior | None, folds: np.ndarray
) -> Assembled:
    """The forcing differs by run. Networks learn the outputs, or a given prior's residuals."""
    outputs = task.outputs
    base = 0.0 if tuned is None else tuned.response
    learning = _learning(task, inputs, outputs - base, folds)
    assert learning.strange is not None
    method, words, strange = learning.learnt, [learning.words], learning.strange
    mean = base + held_out(learning.by_fold, folds)
    if tuned is not None:
        with progress_bar("Cross-validating", folds.max() + 1, task.progress, " fits") as bar:
            given = tuned.system, tuned.noise
            candidates = Candidates(inputs, outputs, folds, given, None, bar.update)
            candidates.settle_nugget()
            conditioned = candidates.all_held_out(MECHANISTIC)[0]
        errors = (np.array([conditioned, mean]) - outputs) / output_sizes(outputs)
        share = float(stacking_weights(errors)[0])
        mechanistic = candidates.method({MECHANISTIC: share}, None)
        assert isinstance(mechanistic, Mechanistic)
        method = Hybrid(mechanistic, learning.learnt)
        mean = share * conditioned + (1 - share) * mean
        strange = mean, *strange[1:]
        words = [
            f"{share:.0%} {MECHANISTIC.words()}",
            f"{1 - share:.0%} the prior, with its residuals learnt by {learning.words}",
        ]
    mean = mean[task.owners]
    uncertainty, std = measured_uncertainty(inputs, task.observed, mean, strange, learning.growth)
    return Assembled(Predictor(inputs, method, uncertainty), HeldOut(mean, std), words)
