"""The way of one fit: a mechanism, then what conditions it, then the error bars."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._algebra import quick_jit
from .._base import progress_bar, warn
from .._conditioning import Inputs, Noise, describe, survey
from .._emulator import FEWEST_WEATHERS, Correction, HeldOut, Model, cast
from .._priors import AbstractPrior, Coupling
from .._runs import Runs, listed
from .candidates import MECHANISM, Candidates, unit_params
from .condition import first_noise, prepared
from .families import held_out
from .forced_intervals import guessed_bars, measured_bars
from .intervals import Series, fit_design_bars, fit_scatter, output_sizes
from .learning import Learning, learn
from .likelihood import tune
from .ordering import folds_of, parameter_order
from .relevance import relevant
from .selection import MOST_RECIPES, choose
from .shortcuts import looked_up, points_like, response_table, with_shortcut
from .weighing import simplex_weights

# Any quadrature gives a valid model, and tuning absorbs an error this small.
_QUADRATURE_TOLERANCE = 5e-3
# A prior is tuned once, on all runs, which flatters its held-out errors by about this share.
_TUNED_ON_ALL = 0.2
_QUICK_EFFORT = 0.25
_SURER = 0.55  # times a power of the number of runs: 0.73 at 16, and 0.83 at 64

_own_std = quick_jit(jax.vmap(Correction.std, (None, 0)))


class Task(NamedTuple):
    """`design` has a run for each distinct input; `owners` has its row for each run `observed`."""

    design: Runs
    observed: Series
    owners: np.ndarray
    is_stochastic: bool
    quick: bool
    progress: bool

    @property
    def outputs(self) -> Series:
        return np.atleast_3d(self.design.outputs)


class _Start(NamedTuple):
    """A model with no more than its prior, the noise through that, and its outputs in the runs."""

    bare: Model
    noise: Noise | None = None
    response: Series | None = None


def assemble(
    task: Task, prior: AbstractPrior | None, coupling: Coupling | None, steps: int
) -> tuple[Model, HeldOut, tuple[str, ...]]:
    """The model, each observed run as predicted without it, and what was chosen, in words."""
    inputs, words = describe(task.design, logarithms=True), []
    if prior is None:
        inputs, words = _with_coordinates(inputs, task)
        start = _Start(Model(inputs))
    else:
        start = _tuned(task, inputs, prior, coupling, steps)
    folds = folds_of(np.asarray(inputs.forcing), len(task.design), FEWEST_WEATHERS)
    model, found, choices = (_under_many if inputs.by_run else _under_one)(task, start, folds)
    if task.is_stochastic:
        words.append("the replicates' scatter, which the error bars and draws include")
    return model, found, (*choices, *words)


def _with_coordinates(inputs: Inputs, task: Task) -> tuple[Inputs, list[str]]:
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
    kept = [
        coordinates[j]
        for j in relevant(np.asarray(unit_params(inputs, inputs.params)), task.outputs)
    ]
    if len(kept) == len(coordinates):
        return inputs, []
    names = [runs.param_names[column] for column in sorted({column for column, _ in kept})]
    words = f"only {', '.join(names)}: the runs show no effect of the other parameters"
    return dataclasses.replace(inputs, coordinates=tuple(kept)), [words]


def _tuned(
    task: Task, inputs: Inputs, prior: AbstractPrior, coupling: Coupling | None, steps: int
) -> _Start:
    runs, outputs = task.design, task.outputs
    prior, coupling = cast((prior, coupling), np.float64)
    prior, inputs = prepared(prior, coupling, inputs, runs)
    with progress_bar("Tuning the prior", steps, task.progress) as bar:
        found = survey(prior, inputs, runs, _QUADRATURE_TOLERANCE)
        misfit = np.sqrt(np.nanmean((outputs - found.response) ** 2, axis=(0, 1)))
        sizes = np.maximum(misfit, 1e-9 * output_sizes(outputs))
        noise = first_noise(found, inputs, runs, coupling, share=found.share_for(sizes))
        prior, noise = tune(prior, noise, found.plan, inputs, outputs, sizes, steps, bar.update)
        found = survey(prior, inputs, runs, _QUADRATURE_TOLERANCE)
    return _Start(Model(inputs, prior, found.plan), noise, found.response)


def _learning(task: Task, inputs: Inputs, outputs: Series, folds: np.ndarray) -> Learning:
    unit, effort = (
        np.asarray(unit_params(inputs, inputs.params)),
        _QUICK_EFFORT if task.quick else 1.0,
    )
    return learn(inputs, unit, outputs, folds, effort, task.progress)


def _rmse(errors: Series, outputs: Series) -> np.ndarray:
    return np.sqrt(np.nanmean(errors**2, axis=(0, 1))) + 1e-7 * output_sizes(outputs)


def _under_one(task: Task, start: _Start, folds: np.ndarray) -> tuple[Model, HeldOut, list[str]]:
    """All runs share their forcing, or have none, so corrections can be tied to time."""
    (bare, noise, alone), outputs, inputs = start, task.outputs, start.bare.inputs
    is_forced, learning, tables = bool(task.design.forcing_names), None, []
    if is_forced and bare.prior is None:
        learning = _learning(task, inputs, outputs, folds)
        alone = held_out(learning.by_fold, folds)

    def response(fold: int | None) -> Series:
        assert alone is not None
        if learning is None:
            return alone
        if fold is not None:
            return learning.by_fold[fold]
        tables.append(response_table(inputs, learning.best, _rmse(alone - outputs, outputs)))
        return np.asarray(looked_up(tables[0], unit_params(inputs, inputs.params)))

    with progress_bar(
        "Cross-validating", MOST_RECIPES * (folds.max() + 1), task.progress, " fits"
    ) as bar:
        candidates = Candidates(
            bare, outputs, folds, noise, None if alone is None else response, bar.update
        )
        candidates.settle_nugget()
        weights = choose(candidates, task.quick)
        mean, std, spread = candidates.blended(weights)
        bar.total = bar.done + 1
        bar.note("conditioning on all runs")
        model = dataclasses.replace(
            candidates.model(weights, None), response=tables[0] if tables else None
        )
        for recipe in [each for each in weights if learning and each.frame.on_prior]:
            model = _as_sure_as(model, candidates.all_held_out(recipe)[1])
        if bare.prior is None:
            model = with_shortcut(model, _rmse(mean - outputs, outputs))
        bar.update()

    scatter = fit_scatter(outputs, task.observed, task.owners) if task.is_stochastic else None
    mean, allowance = mean[task.owners], 1 + _TUNED_ON_ALL * weights.get(MECHANISM, 0)
    bars, std = fit_design_bars(
        task.observed,
        (mean, std[task.owners], spread[task.owners]),
        np.asarray(inputs.steps),
        scatter,
        allowance,
    )
    model = dataclasses.replace(model, design_bars=bars, learnt=learning and learning.learnt)
    if is_forced and alone is not None:
        model = dataclasses.replace(
            model, forced_bars=guessed_bars(inputs, outputs, alone, bool(learning))
        )
    words = [f"{weight:.0%} {recipe.words()}" for recipe, weight in weights.items()]
    words += [f"under other forcing, {line}" for line in learning.words] if learning else []
    return model, HeldOut(mean, std), words


def _as_sure_as(model: Model, std: Series) -> Model:
    """The correction on the networks, with own error bars a little below its folds' `std`.

    Those are from one network's misses in its own runs, and say nothing of the ensemble's.
    """
    [place] = [k for k, each in enumerate(model.corrections) if each.on_prior]
    correction, inputs = model.corrections[place], model.inputs
    own = _own_std(correction, unit_params(inputs, points_like(inputs, 64)))
    wanted = min(_SURER * len(std) ** 0.1, 1) * std.mean(axis=(0, 1))
    share = min(np.mean(wanted / (np.asarray(own).mean(axis=(0, 1)) + 1e-300)), 1)
    [term] = correction.terms
    scales = jax.device_put(np.asarray(term.scales) * share**2)
    return eqx.tree_at(lambda each: each.corrections[place].terms[0].scales, model, scales)


def _under_many(task: Task, start: _Start, folds: np.ndarray) -> tuple[Model, HeldOut, list[str]]:
    """The forcing differs by run. Networks learn the outputs, or what a given prior misses."""
    (model, noise, response), outputs, inputs = start, task.outputs, start.bare.inputs
    base = 0.0 if response is None else response
    learning = _learning(task, inputs, outputs - base, folds)
    mean, words, share = base + held_out(learning.by_fold, folds), learning.words, 0.0
    if noise is not None:
        with progress_bar("Cross-validating", folds.max() + 1, task.progress, " fits") as bar:
            candidates = Candidates(model, outputs, folds, noise, None, bar.update)
            candidates.settle_nugget()
            through_states = candidates.all_held_out(MECHANISM)[0]
        share = simplex_weights(
            (np.array([through_states, mean]) - outputs) / output_sizes(outputs)
        )[0]
        model, mean = (
            candidates.model({MECHANISM: 1.0}, None),
            share * through_states + (1 - share) * mean,
        )
        model = dataclasses.replace(model, weights=jax.device_put(np.array([share])))
        words = [f"{share:.0%} {MECHANISM.words()}; the rest is learnt:", *words]
    assert learning.strange is not None
    strange = mean if noise is not None else learning.strange[0], learning.strange[1]
    bars, std = measured_bars(inputs, task.observed, mean[task.owners], strange)
    model = dataclasses.replace(model, learnt=learning.learnt, forced_bars=bars)
    return model, HeldOut(mean[task.owners], std), words
