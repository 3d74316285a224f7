"""The terms at the output, their weights and their tables."""

import jax
import numpy as np
import pytest

import mde_jax as mde
from mde_jax._fitting import groups
from mde_jax._fitting.kernels import Freedom, Kernels
from mde_jax._fitting.relevance import relevant
from mde_jax._fitting.tabulating import Tables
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


def test_independent_errors_are_weighed_by_their_precision():
    errors = (
        np.random.default_rng(0).normal(size=(3, 30, 400)) * np.array([1, 2, 40])[:, None, None]
    )
    np.testing.assert_allclose(simplex_weights(errors), [0.8, 0.2, 0], atol=0.02)
    np.testing.assert_allclose(simplex_weights(errors[[0, 0]]), 0.5, atol=1e-6)


def test_the_few_parameters_that_matter_are_found():
    unit = np.random.default_rng(0).uniform(-1, 1, (32, 100))
    decay = np.exp(-np.outer(1.5 + unit[:, 7], np.linspace(0, 2, 20)))
    assert relevant(unit, ((2 + unit[:, 40:41]) * decay)[..., None]) == [7, 40]
    assert (
        len(relevant(unit[:, :12], (unit[:, :12].sum(axis=1)[:, None] + 0 * decay)[..., None]))
        == 12
    )


@pytest.mark.parametrize("layout", ["windows", "modes", "clusters"])
def test_output_terms_against_a_dense_process(layout, monkeypatch):
    """With the same kernel in every group, each layout is that one Gaussian process."""
    random = np.random.default_rng(0)
    unit, values = random.uniform(-1, 1, (7, 2)), random.normal(size=(6, 13, 2))
    if layout != "modes":
        values[2, 5, 1] = np.nan
    directions, tilt = np.array([[1.0, 0], [2, 0]]), np.array([0.5, -0.3])
    place, linear = np.hstack([unit, unit @ directions]), 0.3 * unit @ unit.T
    squared = 0.4 * ((place[:, None] - place[None]) ** 2).sum(axis=2)
    sizes = np.exp(unit @ tilt / np.hypot(1, unit @ tilt / 5))
    near = (1 + 0.7 * linear) / (1 + squared) + 0.01 * np.eye(7)
    kernel = 1 + linear + np.outer(sizes, sizes) * near

    def fixed(_, samples, *__):
        own = {"directions": directions, "place": place[:6], "tilt": tilt, "sizes": sizes[:6]}
        own |= {"rates": np.full(4, 0.4), "slopes": np.full(2, 0.3), "nugget": 0.01}
        own |= {"apart": squared[:6, :6], "linear": linear[:6, :6]}
        own = {name: np.array([part] * len(samples.values)) for name, part in own.items()}
        return Kernels(unit[:6], np.zeros(2), product=np.float64(0.7), **own)

    monkeypatch.setattr(groups, "tune_kernels", fixed)
    term = getattr(groups, f"fit_{layout}")(unit[:6], values, Freedom())
    mean, variance = jax.device_get(jax.jit(lambda x: (term.mean(x), term.variance(x)))(unit[6]))
    for step, output in np.ndindex(13, 2):
        known = np.flatnonzero(~np.isnan(values[:, step, output]))
        inverse, column = np.linalg.inv(kernel[np.ix_(known, known)]), values[known, step, output]
        assert mean[step, output] == pytest.approx(kernel[6, known] @ inverse @ column, abs=1e-10)
        if layout != "modes" and output == 0:
            share = kernel[6, 6] - kernel[6, known] @ inverse @ kernel[6, known]
            assert variance[step, 0] == pytest.approx(share * column @ inverse @ column / 5)


def test_clusters_join_steps_that_order_the_runs_alike():
    random = np.random.default_rng(0)
    kinds = np.arange(30) % 3
    values = random.normal(size=(20, 3))[:, kinds] * random.normal(size=30)
    shares = groups._clustered(values + 1e-3 * random.normal(size=values.shape), 3)
    owners = shares.argmax(axis=0).reshape(10, 3)
    assert (owners == owners[0]).all() and len(set(owners[0])) == 3
    np.testing.assert_allclose(shares.max(axis=0), 1, atol=0.01)
    for count, flat in ((2, values), (3, 0 * values)):
        np.testing.assert_allclose(groups._clustered(flat, count).sum(axis=0), 1)


@pytest.mark.parametrize(
    "make", [lambda tables: next(tables.radial()), Tables.layered], ids=["radial", "layered"]
)
def test_a_table_holds_between_its_points_and_in_float32(make):
    def function(unit):
        return np.tanh(unit @ [[2.0], [1.0], [0.0]] + np.linspace(-1, 1, 30))[..., None] + 5

    unit = np.random.default_rng(0).uniform(-1, 1, (1100, 3))
    table, stated = make(Tables(unit[:1000], function(unit[:1000]), np.array([0.02]), 0.15))
    found = jax.jit(jax.vmap(jax.tree.map(np.float32, table)))(np.float32(unit[1000:]))
    assert found.dtype == np.float32 and stated < 0.15
    assert np.std(found - function(unit[1000:])) / 0.02 == pytest.approx(stated, rel=0.6)


UNIT = 2 * mde.design([[0, 1], [0, 1]], 12) - 1
PHASES = np.arange(40) / 9


def test_tuning_finds_the_parameter_that_matters():
    term = groups.fit_windows(UNIT, np.sin(2 * UNIT[:, :1] + PHASES)[..., None], Freedom(0))
    first, second = np.asarray(term.distances)[6:8, :, 0]  # what multiplies their squares
    assert (first > 30 * second).all()


def test_guides_follow_each_windows_own_ridge():
    ridges = np.where(np.arange(40) < 20, UNIT @ [[1], [1]], UNIT @ [[1], [-1]])
    term = groups.fit_windows(UNIT, np.sin(ridges + PHASES)[..., None], Freedom(0, guided=True))
    first = np.asarray(term.directions)[[0, 1, -2, -1], :, 0]
    np.testing.assert_allclose(first[:, 0] / first[:, 1], [1, 1, -1, -1], atol=0.3)


def test_a_tilt_finds_where_the_output_is_rough():
    rough = np.exp(2 * UNIT[:, :1]) * np.random.default_rng(0).normal(size=(12, 40))
    tilt = np.asarray(groups.fit_windows(UNIT, rough[..., None], Freedom(0, tilted=True)).tilt)
    assert tilt[:, 0].min() > 0.5 > abs(tilt[:, 1]).max()
