"""Forcing of any length, and step by step, for emulators with a given prior."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import systems

import mde_jax as mde
from mde_jax._mechanistic import StepPlan
from mde_jax._mechanistic.conditioning import condition_on
from mde_jax._runs import replace_runs

QUERY = np.array([0.9, 2.1])
FORCING = np.random.default_rng(3).uniform(0, 1.5, (14, 2))
ODE = mde.ODEPrior(
    lambda s, p, f: p[1] * f[:1] - 0.3 * p[0] * s * jnp.abs(s) ** 0.3,
    lambda s, p, f: p[0] * s,
    [1.0],
    substeps=2,
)
CASES = {
    "shared": systems.prior_of(systems.store),
    "by run": systems.prior_of(systems.repeated),
    "ode": ODE,
}


def stepped(emulator, params, forcing):
    start = emulator.start(params)
    return jax.lax.scan(lambda state, row: emulator.step(state, params, row), start, forcing)[1]


@pytest.fixture(scope="module", params=CASES)
def emulator(request):
    forcing = "by run" if request.param == "by run" else "shared"
    return mde.condition(
        systems.random_runs(systems.store, even=True, forcing=forcing), CASES[request.param]
    )


def test_a_longer_query_is_one_on_a_longer_design_with_gaps(emulator):
    runs = emulator.runs
    rest = [(0, 0), (0, 5), (0, 0)]
    longer = replace_runs(
        runs,
        outputs=np.pad(runs.outputs, rest, constant_values=np.nan),
        times=np.arange(1.0, 15.0),
        forcing=np.pad(runs.forcing, rest[-runs.forcing.ndim :], "edge"),
    )
    # The same prior, noise and running means, and nothing observed after the ninth step.
    model = emulator._predictor
    noise = model.method.conditioning.noise
    twin = mde.condition(longer, emulator.prior, noise=noise.matrix)._predictor
    inputs = eqx.tree_at(
        lambda x: (x.decay, x.forcing_centre, x.forcing_scale),
        twin.inputs,
        (
            model.inputs.decay[np.zeros(14, int)],
            model.inputs.forcing_centre,
            model.inputs.forcing_scale,
        ),
    )
    mechanism = condition_on(
        twin.method.system.prior, twin.method.system.plan, noise, inputs, longer.outputs
    )
    twin = eqx.tree_at(lambda x: (x.inputs, x.method.conditioning), twin, (inputs, mechanism))
    expected = eqx.filter_jit(twin.predict)(QUERY, FORCING)
    np.testing.assert_allclose(emulator.predict(QUERY, FORCING), expected, rtol=1e-6)
    np.testing.assert_allclose(stepped(emulator, QUERY, FORCING), expected[0], rtol=1e-6)


@pytest.fixture(scope="module")
def store():
    return mde.condition(systems.random_runs(systems.store, even=True), CASES["shared"])


def test_a_shorter_query_is_the_start_of_a_longer(store):
    whole = np.array(store.predict(QUERY, FORCING))
    np.testing.assert_allclose(store.predict(QUERY, FORCING[:4]), whole[:, :4], rtol=1e-9)


def test_chunks_join_up(store, monkeypatch):
    whole = store.predict(QUERY, FORCING)
    monkeypatch.setattr(StepPlan, "chunk_length", 3)
    monkeypatch.setattr("mde_jax._mechanistic.step._MOST_COPIED", 0)
    np.testing.assert_allclose(
        jax.jit(lambda: store._predictor.predict(QUERY, FORCING))(), whole, rtol=1e-9
    )


def test_draws_and_covariance_past_the_design(store):
    keys = jax.random.split(jax.random.key(0), 4000)
    draws = jax.vmap(store.sample, (0, None, None))(keys, QUERY, FORCING)[..., 0]
    (mean, std), covariance = (
        store.predict(QUERY, FORCING),
        store.covariance(QUERY, FORCING)[:, 0, :, 0],
    )
    np.testing.assert_allclose(np.diag(covariance), std[:, 0] ** 2, rtol=1e-7)
    assert abs((draws.mean(axis=0) - mean[:, 0]) / std[:, 0]).max() < 0.07
    assert abs((np.cov(draws.T) - covariance) / np.outer(std, std)).max() < 0.09


def test_uneven_steps_refuse_other_lengths():
    uneven = mde.condition(systems.random_runs(systems.store), CASES["shared"])
    for call in (lambda: uneven(QUERY, FORCING), lambda: uneven.start(QUERY)):
        with pytest.raises(ValueError, match="steps are uneven"):
            call()


def test_bad_steps_are_refused(store):
    with pytest.raises(ValueError, match="`row` has shape"):
        store.step(store.start(QUERY), QUERY, [1.0])
    with pytest.raises(TypeError, match="state from `start`"):
        store.step(QUERY, QUERY, FORCING[0])


def test_a_prior_is_traced_anew_once_it_has_changed():
    rate, runs = 0.3, systems.random_runs(systems.store, even=True)
    prior = mde.LinearPrior(lambda p, f: -rate * p[0], lambda p, f: f[0], 1.0, 1.0)
    first = mde.condition(runs, prior).log_likelihood
    rate = 0.6
    fresh = mde.LinearPrior(lambda p, f: -0.6 * p[0], lambda p, f: f[0], 1.0, 1.0)
    assert (
        mde.condition(runs, prior).log_likelihood
        == mde.condition(runs, fresh).log_likelihood
        != first
    )
