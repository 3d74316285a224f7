from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
import reservoir
from reservoir import BOUNDS, RAIN, simulate
from SALib.analyze import sobol as salib
from SALib.sample import sobol as salib_sample

import mde_jax as mde


@cache
def over_time():
    return mde.sobol_indices(reservoir.emulator(), level=0.95)


def closed_form(summary, rain=RAIN):
    """The output is gain x f(rate), so the indices follow from the factors' moments."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    f = summary(simulate(np.stack([0.4 + 0.2 * nodes, np.ones(200)], axis=1), rain))
    mean = weights @ f / 2
    variance = weights @ (f - mean) ** 2 / 2
    first = np.array([1.25**2 * variance, 1.5**2 / 12 * mean**2])
    both = 1.5**2 / 12 * variance
    return first / (first.sum(axis=0) + both), (first + both) / (first.sum(axis=0) + both)


def test_indices_over_time_match_the_closed_form():
    found = over_time()
    first, total = closed_form(lambda flows: flows[:, 3:])
    np.testing.assert_allclose(found.first[:, 3:], first, atol=2e-3)
    np.testing.assert_allclose(found.total[:, 3:], total, atol=2e-3)
    assert (abs(found.total[:, 3:] - total) < found.total_margin[:, 3:]).all()
    assert found.table().loc["gain", 5.0, "output1"]["total"] == found.total[1, 4]


def test_dry_steps_are_marked():
    found = over_time()
    assert found.varies.tolist() == [False] * 3 + [True] * 17
    for part in (found.first, found.total, found.first_margin, found.total_margin):
        assert not part[:, :3].any()


def test_indices_and_intervals_match_salib():
    problem = {"num_vars": 2, "names": ["rate", "gain"], "bounds": BOUNDS.tolist()}
    params = salib_sample.sample(problem, 4096, calc_second_order=False, seed=1)
    flows = simulate(params)[:, 8]
    other = salib.analyze(problem, flows, calc_second_order=False, num_resamples=500, seed=1)
    found = over_time()
    for key, index, margin in (
        ("S1", found.first, found.first_margin),
        ("ST", found.total, found.total_margin),
    ):
        np.testing.assert_allclose(index[:, 8], other[key], atol=3e-3)
        np.testing.assert_allclose(margin[:, 8], other[f"{key}_conf"], rtol=0.12)


def test_a_summary_under_other_forcing():
    def summary(flow):
        return jnp.stack([1e9 + flow.max(), 1e-9 * flow.max(), 7.0])

    found = mde.sobol_indices(reservoir.emulator(), summary, forcing=RAIN[::-1])
    first, total = closed_form(lambda flows: flows.max(axis=1), RAIN[::-1])
    for column in (0, 1):
        np.testing.assert_allclose(found.first[:, column], first, atol=2e-3)
        np.testing.assert_allclose(found.total[:, column], total, atol=2e-3)
    assert found.varies.tolist() == [True, True, False]
    assert found.plot().axes[2].get_title() == "summary[2] (no variance)"


def test_indices_over_a_longer_forcing():
    rain = np.tile(RAIN, (3, 1))
    found = mde.sobol_indices(reservoir.emulator(), forcing=rain)
    np.testing.assert_allclose(
        found.total[:, 3:], closed_form(lambda y: y[:, 3:], rain)[1], atol=3e-3
    )
    assert found.table().loc["gain", 60.0, "output1"]["total"] == found.total[1, -1]
    np.testing.assert_array_equal(found.plot().axes[0].lines[0].get_xdata(), np.arange(1, 61))


def test_a_summary_is_read_anew_in_each_call():
    steps = [8]

    def summary(flow):
        return flow[np.array(steps)]

    for steps[:] in ([8], [5, 12]):
        found = mde.sobol_indices(reservoir.emulator(), summary)
        np.testing.assert_allclose(found.total, over_time().total[:, steps], atol=1e-6)


def test_a_fixed_parameter_causes_nothing():
    found = mde.sobol_indices(reservoir.emulator(), bounds={"rate": 0.3})
    assert not found.total[0].any()
    np.testing.assert_allclose(found.first[1, 3:], 1, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"rat": 0.3}}, "names 'rat'"),
        ({"bounds": {"rate": 0.3, "gain": 1}}, "fixes every parameter"),
        ({"samples": 10**8}, "past the limit"),
        ({"level": 95}, "`level` is 95"),
        ({"summary": lambda flow: np.median(flow)}, "jax.numpy"),
        ({"summary": lambda flow: {"peak": flow.max()}}, "one number or array"),
        ({"summary": lambda flow: jnp.log(flow[0] - 1), "samples": 16}, "not finite"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mde.sobol_indices(reservoir.emulator(), **options)
