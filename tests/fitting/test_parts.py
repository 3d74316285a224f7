"""Steps of a fit whose faults would hide in its overall accuracy."""

import dataclasses
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import systems
from scipy.stats import multivariate_normal

import mde_jax as mde
from mde_jax._conditioning import describe
from mde_jax._emulator import Model
from mde_jax._fitting import families, shortcuts
from mde_jax._fitting.candidates import Candidates, Frame, Recipe
from mde_jax._fitting.descent import Lesson, Schedule, train
from mde_jax._fitting.fit import _check_size
from mde_jax._fitting.intervals import fit_design_bars
from mde_jax._fitting.kernels import _misfit
from mde_jax._fitting.learning import _shares
from mde_jax._fitting.optimise import minimise
from mde_jax._fitting.selection import choose
from mde_jax._priors import Habits, feedback_stores

RUNS = systems.reservoir_runs()


def test_the_kernels_misfit_is_the_profile_likelihood():
    random = np.random.default_rng(0)
    values, roots = random.normal(size=(6, 1)), random.normal(size=(2, 6, 9))
    grams, present = roots @ roots.mT, np.arange(6) != 2

    def profile(gram):
        gram, seen = gram[np.ix_(present, present)], values[present, 0]
        scale = seen @ np.linalg.solve(gram, seen) / 4
        # One degree of freedom went to the mean.
        return -multivariate_normal(cov=scale * gram).logpdf(seen) - np.log(scale) / 2

    both = jax.jit(jax.value_and_grad(_misfit))
    (first, slope), (second, _) = (both(gram, values, np.ones(1), present) for gram in grams)
    assert first - second == pytest.approx(profile(grams[0]) - profile(grams[1]))
    nudged = profile(grams[0] + 1e-7 * grams[1]) - profile(grams[0])
    assert np.sum(slope * grams[1]) == pytest.approx(nudged / 1e-7, rel=1e-4)


def test_descent_keeps_the_best_point_and_backs_away_from_nan():
    assert minimise(lambda x: (x - 0.01) ** 2, jnp.zeros(()), 5.0, 3) == 0
    edge = minimise(lambda x: -x + 0 * jnp.sqrt(1 - x), jnp.zeros(()), 0.7, 30)
    assert 0.9 < edge <= 1


def test_a_held_out_run_has_no_say_in_its_prediction():
    def held_out(outputs):
        bare = Model(describe(RUNS, logarithms=True))
        candidates = Candidates(bare, outputs[..., None], np.arange(12) % 4, None, None, int)
        return candidates.held_out(Recipe(), 0)

    changed = RUNS.outputs * np.where(np.arange(12) % 4 == 0, 2, 1)[:, None]
    np.testing.assert_allclose(held_out(changed), held_out(RUNS.outputs), rtol=1e-5)


def test_a_network_is_scored_on_the_fold_that_it_never_saw(monkeypatch):
    seen = []
    monkeypatch.setattr(families, "train", lambda nets, _, rows, *__: seen.extend(rows) or nets)
    monkeypatch.setattr(families.Training, "outputs", lambda _: None)
    runs, folds = systems.rainy_runs(), np.arange(16) % 4
    data = runs.params, runs.forcing, runs.outputs[..., None], np.zeros(1, int), np.ones(1, bool)
    course = families.Course(*data, folds, None, 0, np.zeros(2), False, 1.0, False)
    families.Training(families.CONSERVING, course)
    assert [sorted({0, 1, 2, 3} - set(folds[rows])) for rows in seen] == [[0], [1], [2], [3]]


def test_conserving_stores_take_over_beyond_the_runs_unless_they_fit_badly():
    noise = np.random.default_rng(0).normal(size=(2, 12, 200, 1))
    course = SimpleNamespace(feeds=np.ones(1, bool), is_shared=False)
    best, lasting = _shares(noise * np.reshape([1.5, 1], (2, 1, 1, 1)), course)
    assert best[0] == pytest.approx(1 / 3.25, abs=0.03) and lasting.ravel().tolist() == [1, 0]
    np.testing.assert_array_equal(*_shares(noise * np.reshape([2.5, 1], (2, 1, 1, 1)), course))


def test_variants_are_tried_in_the_frame_that_does_best():
    outputs, random, drawn = np.ones((40, 30, 1)), np.random.default_rng(0), {}

    def every(recipe):
        size = 0.8 ** ((recipe.frame.power == 0) + recipe.frame.shifted)
        return drawn.setdefault(recipe, outputs + size * random.normal(size=(2, *outputs.shape)))

    folds = [np.arange(20), np.arange(20, 40)]
    fake = SimpleNamespace(outputs=outputs, folds=folds, noise=None, response=None)
    fake.prepare = len
    fake.curved, fake.all_held_out = np.ones(1, bool), every
    fake.held_out = lambda recipe, fold: every(recipe)[:, folds[fold]]
    weights = choose(fake, quick=False)
    assert sum(w for recipe, w in weights.items() if recipe.frame == Frame(0.0, True)) > 0.8


def test_a_shortcut_is_taken_only_within_its_tolerance(learnt, monkeypatch):
    monkeypatch.setattr(shortcuts, "_cost", lambda _: 100_000)
    model = dataclasses.replace(learnt._model, shortcut=None)
    assert shortcuts.with_shortcut(model, np.array([1e-9])).shortcut is None
    table = shortcuts.with_shortcut(model, np.array([0.05])).shortcut
    unit = np.random.default_rng(0).uniform(-0.9, 0.9, (30, 2))
    missed = jax.jit(jax.vmap(lambda x: table(x) - model.tied.mean(x)))(unit)
    assert np.std(missed) < 0.15 * 0.05


def test_bars_cover_peaks_that_move():
    def pulses(seed):
        place, slip = np.random.default_rng(seed).normal(size=(2, 80, 1, 1))
        steps = np.arange(200.0)[:, None]
        return [np.exp(-(((steps - 100 - 20 * place - x) / 2) ** 2)) for x in (0, 1.5 * slip)]

    (mean, truth), std = pulses(0), np.ones((80, 200, 1))
    noise = np.random.default_rng(1).normal(0, 0.01, std.shape)
    bars, held_out = fit_design_bars(truth + noise, (mean, std, 0 * std), np.ones(200), None, 1)
    each = jax.jit(jax.vmap(bars.__call__))
    np.testing.assert_allclose(each(mean, std), held_out)
    mean, truth = pulses(2)
    inside = abs(mean - truth - noise) < 1.645 * np.asarray(each(mean, std))
    at_peaks = np.take_along_axis(inside, truth.argmax(axis=1, keepdims=True), 1)
    assert 0.87 < inside.mean() < 0.93 and at_peaks.mean() > 0.8


def test_a_missing_output_teaches_nothing():
    habits = Habits(np.zeros(1), 8, np.zeros(1, bool), 1.0, np.ones(1), 0.5, False, False)
    network, ones = feedback_stores(habits, np.random.default_rng(0)), np.ones((2, 8, 1))
    known = ones * (np.arange(8) < 5)[:, None]

    def trained(filler):
        lesson = Lesson(ones[:, 0], ones, ones[:, 0], np.where(known, 1, filler), known, None)
        return train([network], lesson, [np.arange(2)], Schedule(50, 2, 0.02), int)[0].centres

    assert (trained(0) == trained(9)).all() and (trained(0) != network.centres).any()


def test_fewer_runs_than_twice_the_parameters_get_a_warning():
    runs = mde.Runs(mde.design([(0, 1)] * 5, 8), np.ones((8, 3)), [1, 2, 3])
    with pytest.warns(UserWarning, match="only 8 distinct runs"):
        _check_size(runs)
