"""Bad input gets a right result, or an error that names the cause."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import systems
from scipy.stats import qmc

import mde_jax as mde
from mde_jax._runs.runs import replace_runs

RUNS = systems.random_runs(systems.store)
PRIOR = systems.prior_of(systems.store)
QUERY = np.array([0.83, 2.2])


def spoiled(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.fixture(scope="module")
def emulator():
    return mde.condition(RUNS, PRIOR)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outputs": RUNS.outputs[..., 0].T}, "Transpose `outputs`"),
        ({"params": RUNS.params.T}, "Transpose `params`"),
        ({"params": RUNS.params[0]}, "`params` has shape"),
        ({"forcing": RUNS.forcing.T}, "`forcing` has shape"),
        ({"bounds": systems.BOUNDS[:, ::-1]}, "'param1'.*swap"),
        ({"times": spoiled(RUNS.times, 4, RUNS.times[3])}, r"times\[4\]"),
        ({"start": RUNS.times[0]}, "`start`"),
        ({"params": spoiled(RUNS.params, (2, 1), np.nan)}, "run 'run3', parameter 'param2'"),
        ({"forcing": spoiled(RUNS.forcing, (2, 1), np.inf)}, "column 'forcing2'"),
        ({"outputs": spoiled(RUNS.outputs, (1, 1), np.inf)}, "infinite in run 'run2'"),
        ({"outputs": RUNS.outputs * np.nan}, "every run failed"),
        ({"params": RUNS.params * 1j}, "real numbers"),
    ],
)
def test_runs_refuse(changes, message):
    with pytest.raises(ValueError, match=message):
        replace_runs(RUNS, **changes)


def test_a_failed_run_is_left_out():
    with pytest.warns(UserWarning, match="'run2'"):
        runs = replace_runs(RUNS, outputs=spoiled(RUNS.outputs, 1, np.nan))
    np.testing.assert_array_equal(runs.params, RUNS.params[[0, 2, 3, 4]])


def test_size_limits_refuse_before_allocating():
    huge = np.broadcast_to(0.0, (2000, 900_000))
    with pytest.raises(ValueError, match="past the limit"):
        mde.Runs(np.zeros((2000, 2)), huge, np.arange(900_000))
    many = mde.Runs(np.arange(2000)[:, None], np.ones((2000, 2, 100)), [1, 2])
    with pytest.raises(ValueError, match="working memory"):
        mde.fit(many, mde.LinearPrior(0, 0, np.ones((100, 1)), [1.0]))  # so it is no field
    wide = mde.LinearPrior(0, 0, 0, np.ones(5000))
    with pytest.raises(ValueError, match="runs x states"):
        mde.condition(RUNS, wide)


@pytest.mark.parametrize("gap", [0, 1e-9])
def test_duplicate_runs_are_merged(emulator, gap):
    def with_twin(change):
        params = np.vstack([RUNS.params, RUNS.params[0] + gap])
        outputs = np.vstack(
            [spoiled(RUNS.outputs, 0, RUNS.outputs[0] - change), RUNS.outputs[:1] + change]
        )
        return replace_runs(RUNS, params=params, outputs=outputs, run_names=None)

    np.testing.assert_allclose(mde.condition(with_twin(0), PRIOR)(QUERY), emulator(QUERY))
    with pytest.warns(UserWarning, match="'run1', 'run6'"):
        np.testing.assert_allclose(mde.condition(with_twin(0.5), PRIOR)(QUERY), emulator(QUERY))


@pytest.mark.parametrize(
    "runs",
    [
        replace_runs(RUNS, params=spoiled(RUNS.params, np.s_[:, 1], 2.0), bounds=None),
        replace_runs(RUNS, outputs=spoiled(RUNS.outputs, np.s_[:, :4], 0.0)),
        RUNS[:2],
    ],
    ids=["constant parameter", "zeros at first", "two runs"],
)
def test_degenerate_designs_still_interpolate(runs):
    emulator = mde.condition(runs, PRIOR)
    mean, std = emulator.predict(runs.params[1])
    np.testing.assert_allclose(mean, runs.outputs[1], atol=1e-7)
    assert (std >= 0).all() and std.max() < 1e-5 < emulator.predict(QUERY)[1].min()


def test_a_singular_coupling_gets_a_nugget():
    runs = systems.reservoir_runs(40)
    emulator = mde.condition(runs, systems.reservoir_prior(), coupling=mde.SquaredExponential(30))
    truth = systems.reservoir(QUERY)
    assert abs(emulator(QUERY) - truth).max() < 0.1 * truth.max()


def test_units_do_not_matter(emulator):
    units, flow, clock = np.array([1e-7, 1e5]), 1e4, 3600.0

    def converted(p, f):
        drift, source, readout, initial = systems.store(p / units, f / 7)
        return [[drift[0][0] / clock]], [source[0] / clock], [[readout[0][0] * flow]], initial

    runs = mde.Runs(
        RUNS.params * units,
        RUNS.outputs * flow,
        RUNS.times * clock + 1e6,
        forcing=RUNS.forcing * 7,
        bounds=RUNS.bounds * units[:, None],
        start=1e6,
    )
    found = mde.condition(runs, systems.prior_of(converted)).predict(
        QUERY * units, runs.forcing * 1.2
    )
    np.testing.assert_allclose(
        np.array(found) / flow, emulator.predict(QUERY, RUNS.forcing * 1.2), rtol=1e-7
    )


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (mde.LinearPrior(8.0, 0, 1, 1), "run 'run1' the prior is unstable"),
        (mde.LinearPrior(lambda p, f: -jnp.sqrt(p[0] - 1), 0, 1, 1), "NaN or infinite `drift`"),
        (mde.LinearPrior(-1, lambda p, f: jnp.log(-p[0]), 1, 1), "NaN or infinite outputs"),
        (mde.LinearPrior(-np.eye(2), [0, 0], [1, 0], [1, 1, 1]), "has shape"),
        (mde.LinearPrior(-np.eye(2), [0, 0], np.eye(2), [1, 1]), "gives 2 outputs"),
        (mde.LinearPrior(lambda p, f: -p[2], 0, 1, 1), "2 parameters"),
        (mde.ODEPrior(lambda x, p, f: x[:1], lambda x, p, f: x[0], [1, 1]), "`vector_field`"),
    ],
)
def test_bad_priors(prior, message):
    with pytest.raises(ValueError, match=message):
        mde.condition(RUNS, prior)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones(3),), "`params` has shape"),
        ((RUNS.params,), "vmap"),
        (([1, np.nan],), "parameter 'param2'"),
        (({"param1": 1.0},), "param2"),
        ((QUERY, RUNS.forcing[:, 1:]), "`forcing` has shape"),
        ((QUERY, spoiled(RUNS.forcing, (3, 0), np.nan)), "row 3, column 'forcing1'"),
    ],
)
def test_bad_queries(emulator, arguments, message):
    with pytest.raises(ValueError, match=message):
        emulator(*arguments)


def test_an_overflowing_query_is_an_error(emulator):
    with pytest.raises(FloatingPointError, match="unstable"):
        emulator([-1e4, 2])
    with pytest.raises(FloatingPointError, match="row 1"):
        mde.emulate(emulator, [QUERY, [-1e4, 2]])


def test_parameters_by_name(emulator):
    np.testing.assert_array_equal(emulator({"param2": 2.2, "param1": 0.83}), emulator(QUERY))


def test_a_prior_as_a_module(emulator):
    class Store(mde.Prior):
        rate: mde.Constant
        label: str = eqx.field(default="not an array")

        def drift(self, params, forcing):
            return jnp.array([[-self.rate.value * params[0] * (1 + 0.2 * forcing[0])]])

        def source(self, params, forcing):
            return forcing[:1] * params[1]

        def readout(self, params, forcing):
            return params[:1]

        def initial(self, params):
            return jnp.ones(1)

    found = mde.condition(RUNS, Store(mde.Constant(0.3, 0, 1)))(QUERY)
    np.testing.assert_allclose(found, emulator(QUERY))


@pytest.mark.parametrize("method", ["lhs", "sobol"])
def test_designs_fill_each_stratum(method):
    params = mde.design(systems.BOUNDS, 16, method=method)
    unit = qmc.scale(params, *systems.BOUNDS.T, reverse=True)
    np.testing.assert_array_equal(np.sort((unit * 16).astype(int), axis=0).T, [range(16)] * 2)
    assert (params != mde.design(systems.BOUNDS, 16, method=method, seed=1)).all()


def test_condition_in_a_float32_program(emulator):
    with jax.enable_x64(False):
        found = mde.condition(RUNS, systems.prior_of(systems.store))(QUERY)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, emulator(QUERY), rtol=1e-4)
