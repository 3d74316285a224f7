import numpy as np
import pytest

from mde_jax._calibration.solving.search import search


def valleys(point):
    """Undefined above 0.9. The lower of its two valleys is at 0.85."""
    [x] = point
    if x > 0.9:
        return np.inf, np.zeros(1)
    near, far = (x - 0.85) ** 2, (x - 0.2) ** 2 + 0.01
    return 1e-12 * min(near, far), 2e-12 * (point - (0.85 if near < far else 0.2))


def test_each_start_finds_its_valley_past_undefined_points_and_the_best_comes_first():
    ends = search(valleys, np.array([[0.95], [0.1], [0.83]]), 50, 1e-30, lambda: None)
    np.testing.assert_allclose(ends.points.ravel(), [0.85, 0.2, 0.95], atol=1e-6)
    assert ends.settled.tolist() == [True, True, False] and ends.losses[2] == np.inf
    with pytest.raises(FloatingPointError, match="at any start"):
        search(valleys, np.array([[0.95]]), 50, 1e-30, lambda: None)


def test_of_slow_searches_only_the_first_that_lie_apart_go_on():
    starts = np.array([[0.1], [0.11], [0.8], [0.5]])
    ends = search(valleys, starts, 50, 1e-30, lambda: None, most=2)
    np.testing.assert_allclose(ends.points.ravel(), [0.85, 0.2, 0.11, 0.5], atol=1e-6)


def test_starts_that_coincide_share_one_descent():
    asked = []

    def counted(point):
        asked.append(point)
        return valleys(point)

    search(counted, np.array([[0.1], [0.83]]), 50, 1e-30, lambda: None)
    alone = len(asked)
    ends = search(counted, np.array([[0.1], [0.83], [0.1001]]), 50, 1e-30, lambda: None)
    assert len(asked) == 2 * alone
    np.testing.assert_allclose(ends.points.ravel(), [0.85, 0.2, 0.2], atol=1e-6)
