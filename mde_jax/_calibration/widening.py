"""How much wider the emulator's error must count, for intervals on parameters to hold.

Its error bars hold value by value. But a real error looks like a change of parameters more often
than a Gaussian with that correlation does, and such a part leaves no misfit to infer it from.
So each held-out run plays the measurement, linearised, and the factor that scores best is kept.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._emulator import Correlation, traits
from .._fitting import fit_correlation
from .emulator_error import EmulatorError
from .laplace import BOX_PRECISION, inverse_root, linearised, products
from .problem import Problem, decoded

USUAL_WIDENING = 2.5
_FACTORS = np.geomspace(1, 8, 7)
_SPREAD = 0.7  # of the factor's logarithm about the usual one, where the runs say little
# The emulator was tuned and chosen on these same runs, which flatters it.
_ALLOWANCE = 1.2
_FEWEST_RUNS, _MOST_RUNS, _FOLDS = 8, 64, 4


def widening(problem: Problem, point: np.ndarray, random: np.random.Generator) -> float:
    """`point` gives the noise and the bias."""
    runs, held_out, free = (
        problem.emulator.runs,
        traits(problem.emulator).held_out,
        problem.unknowns,
    )
    assert held_out is not None and problem.emulator_error is not None
    count = len(free.free_params)
    if len(runs) < _FEWEST_RUNS or not count:
        return USUAL_WIDENING
    errors = np.atleast_3d(runs.outputs) - held_out.mean
    correlations = _unseen_correlations(problem, errors / held_out.std)
    chosen = random.permutation(len(runs))[:_MOST_RUNS]
    scores = np.log(_FACTORS / USUAL_WIDENING) ** 2 / (2 * _SPREAD**2)
    disturbances = _disturbances(problem, point, len(chosen), random)
    for run, disturbance in zip(chosen, disturbances, strict=True):
        own, place = _at_run(problem, point, run)
        picked, columns = linearised(own, place, np.nan_to_num(errors[run]))
        columns = np.array(columns)
        columns[..., -1] += disturbance
        for index, factor in enumerate(_FACTORS):
            error = EmulatorError(held_out.std[run], correlations[run % _FOLDS], np.array(factor))
            trial = dataclasses.replace(own, emulator_error=error)
            found = np.asarray(products(trial, place, picked, columns))
            scores[index] += _score(found[:count, :count], found[:count, -1])
    return _ALLOWANCE * float(_FACTORS[np.argmin(scores)])


def _score(information: np.ndarray, pull: np.ndarray) -> float:
    """Minus the log-density of a marginal at the true value, as expected under the prior."""
    root = inverse_root(information + BOX_PRECISION * np.eye(len(pull)))
    covariance = root @ root.T
    square = (covariance @ pull) ** 2 + BOX_PRECISION * np.sum(covariance**2, axis=1)
    return float(np.mean(square / np.diag(covariance) + np.log(np.diag(covariance))) / 2)


def _at_run(problem: Problem, point: np.ndarray, run: int) -> tuple[Problem, np.ndarray]:
    """The problem and the point, moved to one run's parameters and forcing."""
    runs, free = problem.emulator.runs, problem.unknowns
    guesses = np.append(runs.params[run], free.guesses[free.parameters :])
    problem = eqx.tree_at(lambda problem: problem.unknowns.guesses, problem, guesses)
    if problem.forcing is not None and runs.forcing is not None:
        forcing = runs.forcing[run] if runs.forcing.ndim == 3 else runs.forcing
        problem = dataclasses.replace(problem, forcing=forcing)
    return problem, np.where(free.of_errors, point, free.located(runs.params[run]))


def _unseen_correlations(problem: Problem, scores: np.ndarray) -> list[Correlation]:
    """One for each fold, from the other runs; padded to one shape, to compile once."""
    assert problem.emulator_error is not None
    runs, rank = problem.emulator.runs, problem.emulator_error.correlation.loadings.shape[2]
    found = []
    for fold in range(_FOLDS):
        others = scores[np.arange(len(scores)) % _FOLDS != fold]
        fitted = fit_correlation(others, np.diff(runs.times, prepend=runs.start))
        loadings = np.asarray(fitted.loadings)[..., :rank]
        loadings = np.pad(loadings, [(0, 0), (0, 0), (0, rank - loadings.shape[2])])
        found.append(dataclasses.replace(fitted, loadings=jnp.asarray(loadings)))
    return found


def _disturbances(
    problem: Problem, point: np.ndarray, count: int, random: np.random.Generator
) -> Float[np.ndarray, "count M p"]:
    """Draws of noise plus bias."""
    values, times = decoded(problem, point[None])[0], problem.measured.times
    shape = problem.measured.values.shape
    draws = np.asarray(values.noise) * random.standard_normal((count, *shape))
    if not problem.biased:
        return draws
    bias = Correlation(jnp.zeros((*shape, 0)), jnp.ones(shape), values.memory[0])
    keys = jax.random.split(jax.random.key(random.integers(2**31)), count)
    wander = jax.vmap(bias.sample, (0, None))(keys, jnp.diff(times, prepend=times[:1]))
    return draws + np.asarray(values.bias) * np.asarray(wander)
