"""Kernel regression, stacking and the optimiser."""

import jax.numpy as jnp
import numpy as np

from mde_jax._algebra import rational_quadratic
from mde_jax._statistics import among, leave_one_out, minimise, stacking_weights


def test_leaving_one_out_equals_fitting_without_it():
    random = np.random.default_rng(0)
    points, values = random.normal(size=(7, 2)), random.normal(size=7)
    gram = 1 / (1 + ((points[:, None] - points) ** 2).sum(axis=2))
    np.testing.assert_allclose(rational_quadratic(points, points), gram)
    found = leave_one_out(among(np.arange(7) < 6, gram)) @ values
    for point in range(6):
        rest = np.delete(np.arange(6), point)
        guess = gram[point, rest] @ np.linalg.solve(gram[np.ix_(rest, rest)], values[rest])
        np.testing.assert_allclose(found[point], values[point] - guess)


def test_independent_errors_are_weighed_by_their_precision():
    errors = (
        np.random.default_rng(0).normal(size=(3, 30, 400)) * np.array([1, 2, 40])[:, None, None]
    )
    np.testing.assert_allclose(stacking_weights(errors), [0.8, 0.2, 0], atol=0.02)
    np.testing.assert_allclose(stacking_weights(errors[[0, 0]]), 0.5, atol=1e-6)


def test_descent_keeps_the_best_point_and_backs_away_from_nan():
    assert minimise(lambda x: (x - 0.01) ** 2, jnp.zeros(()), 5.0, 3) == 0
    edge = minimise(lambda x: -x + 0 * jnp.sqrt(1 - x), jnp.zeros(()), 0.7, 30)
    assert 0.9 < edge <= 1
