"""Fields against their simulator, and their closed forms against dense algebra."""

import jax
import network
import numpy as np
import pytest
import systems
from numpy.testing import assert_allclose

import mde_jax as mde
from mde_jax._fields.mixture import tiled
from mde_jax._fields.mixture_fitting import _filled
from mde_jax._fields.pilots import choose_pilots
from mde_jax._fields.read_out_fitting import _regressions
from mde_jax._fitting import refit, screening
from mde_jax._runs import replace_runs

THETA, STORM = np.array([0.9, 2.1]), systems.showers(40, 99)


def scores(emulator, test, forcing=None):
    """Of each wet node, the error over the spread between the runs; and the coverage of all."""
    mean, std = (x[..., :-1] for x in mde.emulate(emulator, test.params, forcing, std=True))
    errors = mean - test.outputs[..., :-1]
    shares = np.sqrt(np.mean(errors**2, axis=(0, 1)) / test.outputs[..., :-1].var(axis=0).mean(0))
    return shares, np.mean(abs(errors) <= 1.645 * std)


def test_quiet_and_busy_nodes_are_equally_exact(field):
    test = network.runs(24, seed=1)
    steps = np.arange(40) != 7  # no run has that step of one node
    mean, std = mde.emulate(field, test.params, std=True)
    errors = (mean - test.outputs)[..., :-1]
    spread = test.outputs[..., :-1].std(axis=0).mean(axis=0)
    assert (np.sqrt(np.mean(errors[:, steps] ** 2, axis=(0, 1))) < 0.05 * spread).all()
    assert 0.8 < np.mean(abs(errors) <= 1.645 * std[..., :-1]) < 0.995
    assert mean.min() >= 0 and mean[..., -1].max() < 1e-5
    assert std[:, 7, 5].mean() > 0.3 * abs(errors[:, 7, 5]).mean()


def test_new_storms(forced_field):
    test = network.runs(12, seed=1, forcing="by run")
    shares, coverage = scores(forced_field, test, test.forcing)
    assert shares.max() < 0.2 and 0.8 < coverage < 0.995


def test_one_forcing_and_a_change_of_it(shared_field):
    usual, more = mde.emulate(shared_field, [THETA])[0], 1.25 * systems.RAIN
    assert np.median(abs(usual - network.levels(THETA)) / network.UNITS) < 0.005
    assert_allclose(shared_field.predict(THETA, systems.RAIN)[0], usual, rtol=1e-6, atol=1e-9)
    (mean, std), truth = shared_field.predict(THETA, more), network.levels(THETA, more)
    errors, ignoring = (np.linalg.norm(x - truth, axis=0)[:-1] for x in (mean, usual))
    assert np.median(errors / ignoring) < 0.5
    assert np.mean(abs(mean - truth) <= 1.645 * std) > 0.75


@pytest.mark.parametrize("name", ["shared_field", "forced_field"])
def test_steps_give_what_a_call_does(name, request):
    emulator, rain = request.getfixturevalue(name), systems.showers(55, 3)
    _, found = jax.lax.scan(
        lambda x, row: emulator.step(x, THETA, row), emulator.start(THETA), rain
    )
    assert_allclose(found, emulator(THETA, rain), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(("name", "forcing"), [("field", None), ("forced_field", STORM)])
def test_draws_have_the_covariance(name, forcing, request):
    few = request.getfixturevalue(name).select(["node_8", "node_9"])
    keys = jax.random.split(jax.random.key(0), 4000)
    draws = jax.vmap(lambda key: few.sample(key, THETA, forcing))(keys).reshape(4000, -1)
    matrix, std = few.covariance(THETA, forcing).reshape(80, 80), few.predict(THETA, forcing)[1]
    units = np.outer(std, std)
    assert_allclose(np.diag(matrix / units), 1, atol=0.02)
    assert_allclose(np.cov(draws.T) / units, matrix / units, atol=0.15)
    assert np.median(np.diag(matrix / units, 1)[::2]) > 0.3  # neighbours err together


@pytest.mark.parametrize(("name", "forcing"), [("field", None), ("forced_field", STORM)])
def test_saved_rounded_and_exported(name, forcing, request, tmp_path):
    emulator = request.getfixturevalue(name)
    mean, std = emulator.predict(THETA, forcing)
    mde.save(emulator, tmp_path / "field.mde")
    again = mde.load(tmp_path / "field.mde")
    np.testing.assert_array_equal(again.predict(THETA, forcing), (mean, std))
    with jax.enable_x64(False):
        single = mde.load(tmp_path / "field.mde").select(["node_4"])(THETA, forcing)
    assert single.dtype == np.float32 and abs(single[:, 0] - mean[:, 4]).max() < std[:, 4].mean()
    given = () if forcing is None else (forcing,)
    found = mde.export(again, forcing=bool(given)).call(THETA[None], *given)[0]
    assert_allclose(found, mean, rtol=1e-9)


def test_the_gradient_is_the_simulators(field):
    steps = 1e-5 * np.eye(2)
    exact = np.array([network.levels(THETA + h) - network.levels(THETA - h) for h in steps]) / 2e-5
    found = np.moveaxis(np.array(jax.jacfwd(field)(THETA)), 2, 0)
    assert np.linalg.norm((found - exact) / network.UNITS) < 0.1 * np.linalg.norm(
        exact / network.UNITS
    )


def test_added_runs_are_repeated(field):
    old, far = field.runs, np.array([1.9, 3.6])
    truth, changes = (
        network.levels(far),
        {"params": np.vstack([old.params, far]), "run_names": None},
    )
    changes |= {"outputs": np.concatenate([old.outputs, truth[None]]), "bounds": None}
    better = refit(field, replace_runs(old, **changes))
    before, after = (mde.emulate(x, [far])[0] - truth for x in (field, better))
    assert np.linalg.norm(after / network.UNITS) < 0.2 * np.linalg.norm(before / network.UNITS)


def test_gaps_are_filled_and_left_out_as_by_the_runs_that_are_known():
    random = np.random.default_rng(0)
    points, values = random.random(8), random.normal(size=(8, 3))
    gram = np.exp(-abs(points[:, None] - points)) + 0.01 * np.eye(8)
    values[[1, 4], 0] = values[6, 2] = np.nan
    filled, hidden = _filled(gram, values)
    precision = np.linalg.inv(gram)
    left_out = filled - precision @ filled / np.diag(precision)[:, None] - hidden
    for run, column in np.ndindex(values.shape):
        rest = ~np.isnan(values[:, column]) & (np.arange(8) != run)
        expected = gram[run, rest] @ np.linalg.solve(gram[np.ix_(rest, rest)], values[rest, column])
        assert left_out[run, column] == pytest.approx(expected)


def test_each_column_is_regressed_on_its_own_rows():
    random = np.random.default_rng(0)
    features = np.column_stack([random.normal(size=(60, 3)), np.ones(60)])
    target, folds = random.normal(size=(60, 2)), np.arange(60) % 3
    target[:25, 1] = np.nan
    found = _regressions(features, target, folds, 1e-9)
    for fold, column in np.ndindex(4, 2):
        rows = (folds != fold) & ~np.isnan(target[:, column])
        expected = np.linalg.lstsq(features[rows], target[rows, column])[0]
        assert_allclose(found[fold, :, column], expected, atol=1e-6)


def test_tiles_keep_groups_apart():
    groups = np.random.default_rng(0).geometric(0.2, 300)
    owners, members, places = tiled(groups)
    assert (members.ravel()[places] == np.arange(300)).all() and members.size <= 450
    assert (owners[places // members.shape[1]] == groups).all()


def test_pilots_span_the_field_and_reach_every_run():
    sources = np.random.default_rng(0).normal(size=(6, 50, 2))
    outputs = np.concatenate([sources[..., :1] * np.arange(1, 20), 1e-9 * sources[..., 1:]], axis=2)
    assert len(pilots := choose_pilots(outputs)) == 2 and 19 in pilots
    outputs[0, :, :18] = outputs[0, :, 19] = outputs[1:5, :, 18] = np.nan
    assert 18 in choose_pilots(outputs)


def test_one_rough_node_spoils_no_run_but_an_unstable_field_does():
    runs, zigzag = network.runs(), np.arange(20)[:, None] % 2 * network.UNITS
    outputs = runs.outputs.copy()
    outputs[3, 20:, 4] += 8 * zigzag[:, 4]
    assert np.isfinite(screening.stable(replace_runs(runs, outputs=outputs), False).outputs).all()
    outputs[3, 20:] += 30 * zigzag
    with pytest.warns(UserWarning, match="numerical instability: 'run4'"):
        screening.stable(replace_runs(runs, outputs=outputs), False)


def test_a_field_past_the_limits_is_refused_before_it_is_screened(monkeypatch):
    params, times = mde.design(systems.BOUNDS, 1000), [1.0, 2.0]
    with pytest.raises(ValueError, match="runs x steps x outputs"):
        mde.Runs(params, np.broadcast_to(1.0, (1000, 2, 10**6)), times)
    monkeypatch.setattr(screening, "in_other_units", None)
    with pytest.raises(ValueError, match="bytes of working memory"):
        mde.fit(mde.Runs(params, np.ones((1000, 2, 200)), times), systems.reservoir_prior())


@pytest.mark.parametrize("options", [{}, {"std": True}, {"reduce": lambda y: y[::2]}])
def test_a_batch_past_the_limit_is_refused_before_it_runs(field, options, monkeypatch):
    monkeypatch.setattr("mde_jax._emulator.batch._collect", None)
    with pytest.raises(ValueError, match="bytes of results"):
        mde.emulate(field, np.broadcast_to(THETA, (6_000_000, 2)), **options)
