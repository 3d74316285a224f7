"""The terms at the output, their weights and their tables."""

import jax
import numpy as np
import pytest

import mde_jax as mde
from mde_jax._fitting import groups
from mde_jax._fitting.kernels import Kernels
from mde_jax._fitting.relevance import relevant
from mde_jax._fitting.tabulating import tables
from mde_jax._fitting.time_shifts import align, learn_shifts
from mde_jax._fitting.weighing import simplex_weights


def test_a_delay_is_learnt():
    unit = 2 * mde.design([[0, 1], [0, 1]], 12) - 1
    pulses = np.exp(-(((np.arange(40) - 20 - 6 * unit[:, :1]) / 2.5) ** 2))
    series = (pulses * (1 + 0.2 * unit[:, 1:]))[..., None]
    shifts = learn_shifts(unit, series)
    # The shifts are shrunk towards zero; the couplings take up what is left.
    assert 4 < shifts[0, 20] < 6.5 and abs(shifts[1, 20]) < 0.3
    assert align(series, unit @ shifts).var(axis=0).sum() < series.var(axis=0).sum() / 3


@pytest.mark.parametrize("layout", ["windows", "modes"])
def test_output_terms_against_a_dense_process(layout):
    """With the same kernel in every group, each layout is that one Gaussian process."""
    random = np.random.default_rng(0)
    unit, values = random.uniform(-1, 1, (7, 2)), random.normal(size=(6, 13, 2))
    if layout == "windows":
        values[2, 5, 1] = np.nan
    place = np.hstack([unit, unit @ [[1, 0], [2, 0]]])
    squared = 0.4 * ((place[:, None] - place[None]) ** 2).sum(axis=2)
    linear = 0.3 * unit @ unit.T
    kernel = 1 + linear + (1 + 0.7 * linear) / (1 + squared) + 0.01 * np.eye(7)

    def fixed(_, samples, *__):
        own = (np.full(4, 0.4), np.full(2, 0.3), 0.01, squared[:6, :6], kernel[:6, :6])
        own = [np.broadcast_to(part, (len(samples.values), *np.shape(part))) for part in own]
        own.insert(2, np.float64(0.7))
        return Kernels(unit[:6], np.zeros(2), np.array([[1.0, 0], [2, 0]]), place[:6], *own)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(groups, "tune_kernels", fixed)
        term = (groups.fit_windows if layout == "windows" else groups.fit_modes)(
            unit[:6], values, 1
        )
    mean, variance = jax.device_get(jax.jit(lambda x: (term.mean(x), term.variance(x)))(unit[6]))
    for step, output in np.ndindex(13, 2):
        known = np.flatnonzero(~np.isnan(values[:, step, output]))
        inverse, column = np.linalg.inv(kernel[np.ix_(known, known)]), values[known, step, output]
        assert mean[step, output] == pytest.approx(kernel[6, known] @ inverse @ column, abs=1e-10)
        if layout == "windows" and output == 0:
            share = kernel[6, 6] - kernel[6, known] @ inverse @ kernel[6, known]
            assert variance[step, 0] == pytest.approx(share * column @ inverse @ column / 5)


def test_independent_errors_are_weighed_by_their_precision():
    errors = (
        np.random.default_rng(0).normal(size=(3, 30, 400)) * np.array([1, 2, 40])[:, None, None]
    )
    np.testing.assert_allclose(simplex_weights(errors), [0.8, 0.2, 0], atol=0.02)
    np.testing.assert_allclose(simplex_weights(errors[[0, 0]]), 0.5, atol=1e-6)


def test_a_table_holds_between_its_points_and_in_float32():
    def function(unit):
        return np.tanh(unit @ [[2.0], [1.0], [0.0]] + np.linspace(-1, 1, 30))[..., None] + 5

    unit = np.random.default_rng(0).uniform(-1, 1, (1100, 3))
    table, stated = next(
        x for x in tables(unit[:1000], function(unit[:1000]), np.array([0.01]), 0.15) if x[1] < 0.15
    )
    single = jax.tree.map(np.float32, table)
    found = jax.jit(jax.vmap(single))(np.float32(unit[1000:]))
    assert found.dtype == np.float32
    assert np.std(found - function(unit[1000:])) / 0.01 == pytest.approx(stated, rel=0.6)


def test_the_few_parameters_that_matter_are_found():
    unit = np.random.default_rng(0).uniform(-1, 1, (32, 100))
    decay = np.exp(-np.outer(1.5 + unit[:, 7], np.linspace(0, 2, 20)))
    assert relevant(unit, ((2 + unit[:, 40:41]) * decay)[..., None]) == [7, 40]
    assert (
        len(relevant(unit[:, :12], (unit[:, :12].sum(axis=1)[:, None] + 0 * decay)[..., None]))
        == 12
    )


def test_tuning_finds_the_parameter_that_matters():
    unit = 2 * mde.design([[0, 1], [0, 1]], 12) - 1
    term = groups.fit_windows(unit, np.sin(2 * unit[:, :1] + np.arange(40) / 9)[..., None], 0)
    first, second = np.asarray(term.distances)[5:7, :, 0]  # what multiplies their squares
    assert (first > 30 * second).all()
