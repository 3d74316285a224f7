"""Conditioning and emulation against the paper's dense formulas."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import systems
from scipy.linalg import block_diag, expm

import mde_jax as mde
from mde_jax._algebra import recurrence as _recurrence
from mde_jax._mechanistic import filter as _filter
from mde_jax._mechanistic.conditioning import condition_on
from mde_jax._mechanistic.discretise import choose_rule, flow

QUERY = np.array([0.83, 2.2])
SCALES = [0.5, 0.8]


def agree(found, expected, tolerance=1e-8):
    found = np.reshape(found, np.shape(expected))
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def forcing_couplings(runs, forcings):
    """The documented coupling between forcings, at each step."""
    steps, pooled = np.diff(runs.times, prepend=0), runs.forcing.reshape(-1, 2)
    middle = np.median(pooled, axis=0)
    anomalies = (np.array(forcings) - middle) / abs(pooled - middle).mean(axis=0)
    memories = np.geomspace(2, len(steps) / 4, 3) * steps.mean()
    means, found = np.zeros((len(forcings), 3, 2)), []
    for i, step in enumerate(steps):
        means += (1 - np.exp(-step / memories))[:, None] * (anomalies[:, i, None] - means)
        place = (means / (1 + means**2) ** 0.375).reshape(len(forcings), -1)
        found.append(np.exp(-2 * ((place[:, None] - place[None]) ** 2).sum(axis=2)))
    return np.array(found)


def dense(system, runs, noise, kernel=oracle.matern52, forcing=None, query=QUERY):
    params, steps = np.vstack([runs.params, query]), np.diff(runs.times, prepend=0)
    own = np.zeros((len(steps), 2)) if runs.forcing is None else runs.forcing
    forcings = [
        *np.broadcast_to(own, (len(runs), len(steps), 2)),
        own if forcing is None else forcing,
    ]
    coupling = oracle.couplings(params, runs.bounds, SCALES, kernel)
    if forcing is not None:
        coupling = coupling * forcing_couplings(runs, forcings)
    return oracle.joint(systems.in_numpy(system), params, forcings, steps, noise, coupling)


def pair(system, runs, coupling=mde.Matern, kernel=oracle.matern52, forcing=None):
    states = len(system(QUERY, np.ones(2))[0])
    noise = 0.5 * np.eye(states) + 0.1 * np.random.default_rng(0).normal(size=(states, states))
    prior = systems.prior_of(system)
    emulator = mde.condition(runs, prior, coupling=coupling(SCALES), noise=noise)
    return emulator, oracle.posterior(*dense(system, runs, noise, kernel, forcing), runs.outputs)


def check(emulator, expected, forcing=None):
    mean, std = emulator.predict(QUERY, forcing)
    agree(mean, expected.mean)
    agree(std**2, expected.variance)
    agree(emulator.log_likelihood, expected.log_likelihood)


def with_gaps(runs):
    outputs = runs.outputs.copy()
    outputs[0, 2:5, 0] = outputs[:, 6] = outputs[3, -2:] = np.nan
    return eqx.tree_at(lambda each: each.outputs, runs, outputs)


@pytest.fixture(scope="module")
def general():
    return pair(systems.general, with_gaps(systems.random_runs(systems.general)))


def test_general_system_with_gaps(general):
    check(*general)
    agree(general[0].covariance(QUERY), general[1].covariance)


@pytest.mark.parametrize(
    ("system", "options"),
    [
        (systems.repeated, {"forcing": None, "even": True}),
        (systems.integrator, {}),
        (systems.rotation, {"forcing": None}),
        (systems.stiff, {}),
        (systems.chain, {"even": True}),
    ],
)
def test_awkward_eigenvalues(system, options):
    check(*pair(system, systems.random_runs(system, **options)))


class Cauchy(mde.Coupling):
    def correlation(self, a, b):
        return 1 / (1 + jnp.sum((a - b) ** 2))


@pytest.mark.parametrize(
    ("coupling", "kernel"),
    [
        (mde.Exponential(SCALES), oracle.exponential),
        (mde.SquaredExponential(SCALES), oracle.squared_exponential),
        (mde.Matern(SCALES, order=1.5), oracle.matern32),
        (Cauchy(SCALES), lambda r: 1 / (1 + r**2)),
    ],
)
def test_couplings(coupling, kernel):
    runs = systems.random_runs(systems.store)
    emulator, expected = pair(systems.store, runs, lambda _: coupling, kernel)
    agree(emulator(QUERY), expected.mean)
    agree(emulator.log_likelihood, expected.log_likelihood)


@pytest.mark.parametrize(
    ("system", "options"),
    [
        (systems.store, {"forcing": "shared"}),
        (systems.store, {"forcing": "by run"}),
        (systems.integrator, {"forcing": "by run", "even": True}),
    ],
)
def test_other_forcing(system, options):
    runs = systems.random_runs(system, **options)
    forcing = 0.1 + 1.1 * runs.forcing.reshape(-1, 9, 2)[0]
    check(*pair(system, runs, forcing=forcing), forcing)


def test_rates_far_past_the_design_stay_exact():
    runs = systems.random_runs(systems.store)
    flood = runs.forcing.copy()
    flood[-2, 0] = 3000.0
    emulator, expected = pair(systems.store, runs, forcing=flood)
    both = jax.vmap(emulator, (None, 0))(QUERY, np.stack([flood, runs.forcing]))
    agree(both[0], expected.mean)
    agree(both[1], emulator(QUERY))


def test_term_at_the_output(general):
    model, runs = general[0]._predictor, general[0].runs
    variances = np.array([0.3, 0.05])
    noise = eqx.tree_at(
        lambda each: (each.output_coupling, each.output_variance),
        model.method.conditioning.noise,
        (mde.Matern([0.3, 1.5]), jnp.asarray(variances)),
        is_leaf=lambda node: node is None,
    )
    system = model.method.system
    mechanism = condition_on(system.prior, system.plan, noise, model.inputs, runs.outputs)
    mean, covariance = dense(systems.general, runs, np.asarray(noise.matrix))
    params = np.vstack([runs.params, QUERY])
    direct = np.kron(
        oracle.couplings(params, runs.bounds, [0.3, 1.5], oracle.matern52), np.diag(variances)
    )
    expected = oracle.posterior(mean, covariance + block_diag(*[direct] * 9), runs.outputs)
    check(
        eqx.tree_at(lambda each: each._predictor.method.conditioning, general[0], mechanism),
        expected,
    )


def test_segments_equal_one_piece(monkeypatch):
    monkeypatch.setattr(_filter, "segment_count", lambda *_: 3)
    emulator, expected = pair(
        systems.store, with_gaps(systems.random_runs(systems.store, steps=11))
    )
    check(emulator, expected)
    agree(emulator.covariance(QUERY), expected.covariance)


def test_samples_have_the_posterior_moments(general):
    emulator, expected = general
    keys = jax.random.split(jax.random.key(0), 4000)
    draws = np.asarray(jax.vmap(emulator.sample, (0, None))(keys, QUERY)).reshape(len(keys), -1)
    white = np.linalg.solve(
        np.linalg.cholesky(expected.covariance), (draws - expected.mean.ravel()).T
    )
    assert abs(white.mean(axis=1)).max() < 0.07
    assert abs(np.cov(white) - np.eye(len(white))).max() < 0.09


@pytest.mark.parametrize("norm", [1e-9, 0.3, 8.0, 1e3])
def test_exponential_against_scipy(norm):
    random = np.random.default_rng(2)
    spin = random.normal(size=(4, 4))
    drift, source = norm * (spin - spin.T - 0.003 * np.eye(4)) / 4, random.normal(size=4)
    rule = choose_rule(norm, 0, 2 * norm, 1e-10)
    found = flow(
        jnp.asarray(drift)[..., None], jnp.asarray(source)[:, None, None], jnp.ones(1), rule
    )
    agree(found.transition, expm(drift), 1e-11)
    agree(found.push, oracle.flow(drift, source, 1.0)[1], 1e-11)


def test_parallel_in_time_equals_the_oracle(monkeypatch):
    monkeypatch.setattr(_recurrence, "on_accelerator", lambda: True)
    for system in (systems.general, systems.chain):
        emulator, expected = pair(system, systems.random_runs(system, steps=7))
        agree(emulator(QUERY), expected.mean)
