"""Priors from non-linear equations, against SciPy's solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import systems
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import mde_jax as mde
from mde_jax.models import logspm


def solve(field, initial, params, forcing, times):
    states, state = [], initial
    for row, span in zip(forcing, zip([0, *times], times, strict=False), strict=True):
        solution = solve_ivp(
            lambda _, y, f=row: field(y, params, f), span, state, "LSODA", rtol=1e-10, atol=1e-14
        )
        states.append(state := solution.y[:, -1])
    return np.array(states)


def soil_and_river(state, params, forcing):
    """The paper's equations, written apart from the library's."""
    k_s, s_f, k_et, lateral, recharge, k_bf, k_dp, k_r = params
    wet = 1 / (1 + s_f * np.exp(-k_s * state[0])) - 1 / (1 + s_f)
    runoff, evaporation = wet * forcing[0], (1 - np.exp(-k_et * state[0])) * forcing[1]
    return [
        forcing[0] - runoff - evaporation - wet * lateral - wet * recharge,
        wet * recharge - k_bf * state[1] - k_dp * state[1],
        runoff + wet * lateral + k_bf * state[1] - k_r * state[2],
    ]


@pytest.fixture(scope="module")
def catchment():
    weather, params = logspm.weather(30), mde.design(logspm.BOUNDS, 8)
    flows = jax.vmap(logspm.simulate, (0, None))(params, weather)
    return mde.Runs(params, flows, np.arange(1, 31), forcing=weather, bounds=logspm.BOUNDS)


def test_the_logspm_simulator(catchment):
    params = catchment.params[0]
    states = solve(soil_and_river, [120, 40, 2], params, catchment.forcing, catchment.times)
    np.testing.assert_allclose(catchment.outputs[0], params[7] * states[:, 2], rtol=1e-6)


def test_the_secant_prior_is_exact_at_its_levels(catchment):
    prior, params, row = logspm.linear_prior(), catchment.params[0], np.array([9.0, 2.0])
    state = np.array([prior.constants["h_s1"].value, 30, 4])
    rate = np.array(prior.drift(params, row)) @ state + np.array(prior.source(params, row))
    np.testing.assert_allclose(rate, soil_and_river(state, params, row))


@pytest.mark.slow
def test_logspm_follows_the_simulator_and_its_derivatives(catchment):
    emulator = mde.condition(catchment, logspm.ode_prior())
    point = (np.mean(logspm.BOUNDS, axis=1), logspm.weather(30, seed=1))
    along = (0.1 * point[0] * np.cos(np.arange(8)), np.sin(np.arange(60.0)).reshape(30, 2))
    for found, exact in zip(
        *(jax.jvp(f, point, along) for f in (emulator, logspm.simulate)), strict=True
    ):
        assert np.linalg.norm(found - exact) < 0.01 * np.linalg.norm(exact)


def pendulum(state, params, forcing):
    return [state[1], -params[1] * (state[0] - state[0] ** 3 / 6) - 0.1 * params[0] * state[1]]


def robertson(state, params, forcing):
    slow, fast, back = (
        0.04 * params[0] * state[0],
        3e7 * state[1] ** 2,
        5e3 * params[1] * state[1] * state[2],
    )
    return [back - slow, slow - fast - back, fast]


@pytest.mark.parametrize(
    ("field", "initial", "times", "options", "tolerance"),
    [
        (pendulum, [1.0, 0.0], np.linspace(0.5, 10, 20), {}, 0.01),
        (pendulum, [1.0, 0.0], np.linspace(0.5, 10, 20), {"reference": [1.0, 2.0]}, 0.1),
        (robertson, [1.0, 0.0, 0.0], np.geomspace(1e-4, 100, 20), {}, 0.01),
    ],
    ids=["oscillating", "about a reference", "stiff"],
)
def test_other_fields(field, initial, times, options, tolerance):
    params = mde.design(systems.BOUNDS, 7)
    states = np.array([solve(field, initial, row, times, times) for row in params])
    prior = mde.ODEPrior(field, lambda state, params, forcing: state, initial, **options)
    emulator = mde.condition(
        mde.Runs(params[1:], states[1:], times, bounds=systems.BOUNDS, start=0), prior
    )
    errors = np.sqrt(np.mean((emulator(params[0]) - states[0]) ** 2, axis=0))
    assert (errors < tolerance * states.std(axis=0).mean(axis=0)).all()


@pytest.mark.slow
def test_a_constant_of_the_equations_is_recovered():
    def outflow(state, params, forcing, constants):
        return 0.3 * params[0] * state ** constants["power"]

    def field(state, params, forcing, constants):
        return forcing * params[1] - outflow(state, params, forcing, constants)

    params, times, rain = mde.design(systems.BOUNDS, 6), systems.TIMES[:20], systems.RAIN[:20]
    states = [
        solve(lambda *a: field(*a, {"power": 1.3}), [1.0], row, rain, times) for row in params
    ]
    flows = [
        outflow(state[:, 0], row, None, {"power": 1.3})
        for state, row in zip(states, params, strict=True)
    ]
    prior = mde.ODEPrior(
        field, outflow, 1.0, substeps=4, constants={"power": mde.Constant(1, 0.5, 2)}
    )
    emulator = mde.fit(mde.Runs(params, flows, times, forcing=rain), prior, progress=False)
    assert emulator.prior.constants["power"].value == pytest.approx(1.3, abs=0.03)
    assert jnp.isfinite(jax.grad(lambda p: emulator(p).sum())(params[0])).all()


def test_calibration_by_differences_finds_the_optimum_of_the_true_gradient():
    """The prior is undefined past the upper bound of the second parameter, where the best is."""
    times, bounds = np.arange(1.0, 13), [(0.05, 2.0), (0.0, 1.0)]
    prior = mde.ODEPrior(
        lambda x, params, _: -params[0] * x,
        lambda x, params, _: x + (1 - params[1]) ** 1.5,
        [1.0],
        substeps=1,
    )

    def simulate(params):
        return np.exp(-params[0] * times) + (1 - params[1]) ** 1.5

    params = mde.design(bounds, 4)
    emulator = mde.condition(
        mde.Runs(params, list(map(simulate, params)), times, bounds=bounds), prior
    )
    observed = simulate([0.3, 1.0]) - 0.02
    found = mde.calibrate(emulator, observed, objective="least_squares", starts=2)
    best = minimize_scalar(
        lambda rate: np.sum((simulate([rate, 1.0]) - observed) ** 2), (0.2, 0.4), tol=1e-10
    )
    np.testing.assert_allclose(found.params, [best.x, 1.0], atol=1e-4)
