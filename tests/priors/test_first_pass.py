"""The exponential integrator, against the same steps by SciPy's exponential."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

from mde_jax._priors import first_pass as module

STEPS = np.linspace(0.1, 0.4, 7)
FORCING = np.cos(np.arange(7.0))[:, None]


def tangent(state, rates, row, xp=jnp):
    (x, y), (fast, slow) = state, rates
    slope = xp.array([[-fast, 2 * fast * y], [-1.0, -slow]])
    return slope, xp.array([fast * (y**2 - x), row[0] - x - slow * y])


def by_scipy(given):
    state, rates, series = given[:2], given[2:4], []
    for row, step in zip(given[4] * FORCING, STEPS, strict=True):
        for _ in range(2):
            system = np.vstack([np.column_stack(tangent(state, rates, row, np)), np.zeros(3)])
            state = state + expm(system * step / 2)[:2, 2]
        series.append(state)
    return np.array(series)


def ours(given):
    return module.first_pass(tangent, given[2:4], given[:2], given[4] * FORCING, STEPS, 2)


@pytest.mark.parametrize("most_states", [1, 6], ids=["many states", "few states"])
def test_states_and_their_gradient_whether_stiff_or_mild(most_states, monkeypatch):
    monkeypatch.setattr(module, "_MOST_STATES_AT_ONCE", most_states)
    monkeypatch.setattr(module, "_BLOCK", 4)
    both = jax.jit(lambda given: (ours(given), jax.jacrev(ours)(given)))
    for fast in (2.0, 3e3):
        given = np.array([0.3, 0.8, fast, 0.5, 1.2])
        states, slopes = both(given)
        np.testing.assert_allclose(states, by_scipy(given), atol=1e-10)
        moved = [by_scipy(given + h) - by_scipy(given - h) for h in np.diag(1e-5 * given)]
        np.testing.assert_allclose(slopes * given[None, None], np.dstack(moved) / 2e-5, atol=1e-6)


def test_the_gradient_has_a_gradient():
    given, along = np.array([0.3, 0.8, 2.0, 0.5, 1.2]), np.array([1.0, -1, 2, 1, 0.5])
    slope = jax.grad(lambda given: ours(given).sum())
    found = jax.jit(jax.grad(lambda given: slope(given) @ along))(given) @ along
    sums = [by_scipy(given + h * along).sum() for h in (-1e-3, 0, 1e-3)]
    np.testing.assert_allclose(found, np.diff(sums, 2)[0] / 1e-6, rtol=1e-4)
