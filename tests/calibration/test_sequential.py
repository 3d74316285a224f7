"""The local search, on simulators whose posterior is known."""

import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator
from scipy.signal import lfilter

from mde_jax._calibration import FitTarget, NormalPrior, Search, first_points
from mde_jax._calibration.posing.residuals import residual_variances
from mde_jax._calibration.sequential.surrogate import fit_surrogate
from mde_jax._runs import declared

STEPS = np.arange(400)
RAIN = 6.0 * (STEPS % 100 < 6)


def tank(point):
    """The first two parameters act only through their sum, and the last does nothing."""
    keep = np.exp(-0.1 * np.exp(0.3 * (point[0] + point[1])))
    return np.exp(0.2 * point[3]) + lfilter([1 - keep], [1, -keep], np.exp(0.3 * point[2]) * RAIN)


def searched(simulator, measured, size=5, budget=30, batch=1):
    def simulate(points):
        return np.array([simulator(point) for point in points])

    box = np.outer([-2, 2], np.ones(size))
    points = np.vstack([np.zeros(size), first_points(np.zeros(size), box)])
    search = Search(box, points, simulate(points))
    step = search.run(FitTarget(measured, [slice(0, len(measured))]), simulate, budget, batch)
    return search, search.points[step.best], step.covariance


def test_a_linear_simulator_gets_the_conjugate_posterior():
    random = np.random.default_rng(0)
    basis = random.standard_normal((2000, 3)) * [1, 0.1, 0.01]
    measured = 50 + basis @ [1, -1, 0.5] + 0.5 * random.standard_normal(2000)
    search, best, covariance = searched(lambda point: 50 + basis @ point, measured, 3)
    expected = np.linalg.inv(basis.T @ basis / 0.25 + np.eye(3))
    spread = np.sqrt(np.diag(expected))
    assert (abs(best - expected @ basis.T @ (measured - 50) / 0.25) < 0.5 * spread).all()
    assert_allclose(np.sqrt(np.diag(covariance)), spread, rtol=0.1)
    assert search.converged and len(search.points) <= 7


@pytest.mark.parametrize("roughness", [0, 0.03])
def test_intervals_hold_the_truth_and_what_is_unknown_stays_put(roughness):
    def simulator(point):
        random = np.random.default_rng(zlib.crc32(point.tobytes()))
        return tank(point) * (
            1 + roughness * np.repeat(random.standard_normal(40), 10) * (STEPS % 100 < 20)
        )

    held, drifts = [], []
    for seed in range(10):
        random = np.random.default_rng(seed)
        truth = random.uniform(-1.4, 1.4, 5)
        search, best, covariance = searched(
            simulator, simulator(truth) * random.normal(1, 0.05, 400)
        )
        held.extend(abs(best - truth) < 1.645 * np.sqrt(np.diag(covariance)))
        drifts.append([(best[0] - best[1]) / np.sqrt(2), best[4]])
        assert abs(best[2] - truth[2]) < 0.3 and covariance[2, 2] < 0.2**2 and search.converged
    assert np.mean(held) >= 0.8
    assert np.sqrt(np.mean(np.square(drifts))) < 0.7  # a draw from the prior has 1, a bound 2


def test_a_lasting_misfit_is_not_put_down_to_the_model_too_soon():
    """The first runs show nothing of the overflow, which begins beyond them."""

    def simulator(point):
        overflow = 6 * max(point[0] - 1, 0) * np.exp(-(((STEPS - 300) / 60) ** 2))
        return 5 + 1.5 * point[0] * np.exp(-STEPS / 60) + 0.3 * point[1] * np.sin(STEPS) + overflow

    measured = simulator([1.6, 0.5]) + np.random.default_rng(0).normal(0, 0.05, 400)
    _, best, _ = searched(simulator, measured, size=2)
    assert_allclose(best, [1.6, 0.5], atol=0.05)


def test_the_search_backs_away_from_runs_that_fail_and_keeps_to_its_budget():
    def simulator(point):
        return tank(point) * (np.nan if point[2] > 1.2 else 1)

    search, best, _ = searched(simulator, tank(np.array([0, 0, 1.8, 0, 0])), budget=12, batch=2)
    assert 0.9 < best[2] <= 1.2 and len(search.points) == 6 + 12


def test_the_surrogate_is_the_cubic_spline_in_its_metric():
    random = np.random.default_rng(0)
    points, asked = random.uniform(-1, 1, (25, 2)), np.array([0.2, -0.3])
    values = np.exp(points @ [1.0, 0.3])[:, None]
    surrogate = fit_surrogate(points, values)
    scale = np.sqrt(surrogate.metric[0])
    spline = RBFInterpolator(points * scale, values, kernel="cubic", smoothing=surrogate.nuggets[0])
    assert_allclose(surrogate(asked), spline([asked * scale])[0], rtol=1e-8)
    slopes = [(surrogate(asked + h) - surrogate(asked - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert_allclose(surrogate.jacobian(asked), np.transpose(slopes), rtol=1e-6)


def test_residuals_show_their_noise_and_their_correlation():
    random, level = np.random.default_rng(0), np.tile(np.linspace(1, 10, 200), 800)
    found = residual_variances(0.05 * level * random.standard_normal(len(level)), level)
    assert_allclose(np.sqrt(found.total)[[20, 199]], 0.05 * level[[20, 199]], rtol=0.1)
    slow = lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], random.standard_normal(len(level)))
    assert residual_variances(slow, level).total.mean() == pytest.approx(1.9 / 0.1, rel=0.2)


def test_the_prior_is_about_the_users_values():
    space = declared({"factor": (0.25, 4), "shift": (-1, 3), "held": (0, 1), "told": (1, 9)})
    prior = NormalPrior.about(space, {"factor": 1, "shift": 0}, {"held": 0.2}, {"told": (3, 0.5)})
    assert_allclose(
        prior.params(np.array([[0, 0, 0], [1, 1, 1]])), [[1, 0, 0.2, 3], [2, 1, 0.2, 3.5]]
    )
