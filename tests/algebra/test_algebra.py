"""Small matrices and recursions, against NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from mde_jax import _algebra as algebra
from mde_jax._algebra import entries, on_all_cores, recurrence


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


@pytest.mark.parametrize("squarings", [0, 7])
def test_exponentials_are_exact_up_to_their_reach(squarings):
    drift, source = normal(4, 3, 3), normal(4, 3, 1)
    drift[0] = np.eye(3)  # where the series converges slowest
    drift *= algebra.TAYLOR_REACH * 2**squarings / abs(drift).sum(2).max(1)[:, None, None]
    change, push = algebra.exponentials(*(np.moveaxis(x, 0, 2) for x in (drift, source)), squarings)
    for index in range(4):
        exact = expm(np.block([[drift[index], source[index]], [np.zeros((1, 4))]])) - np.eye(4)
        found = np.hstack([change[..., index], push[..., index]])
        assert abs(found - exact[:3]).max() < 1e-14 * (1 + 10 * squarings) * abs(exact).max()


def test_a_slow_mode_keeps_its_digits_beside_a_fast_one():
    rates = np.array([-1e-12, -1e4])
    change, push = algebra.exponentials(jnp.diag(rates), jnp.ones((2, 1)), 17)
    assert_allclose(np.diag(change), np.expm1(rates), rtol=1e-13)
    assert_allclose(push[:, 0], np.expm1(rates) / rates, rtol=1e-13)


@pytest.mark.parametrize("inner", [3, 9])
def test_small_products_unrolled_or_not(inner):
    left, right = normal(2, inner, 5), normal(inner, 4, 5)
    expected = np.moveaxis(np.moveaxis(left, 2, 0) @ np.moveaxis(right, 2, 0), 0, 2)
    assert_allclose(algebra.small_matmul(left, right), expected)


def test_weighted_sum():
    assert_allclose(algebra.weighted_sum(normal(3), list(normal(3, 4))), normal(3) @ normal(3, 4))


@pytest.mark.parametrize("product", [algebra.matmul, lambda a, b: algebra.einsum("ij,jk", a, b)])
def test_products_ask_for_full_precision(product):
    assert "HIGHEST" in jax.jit(product).lower(normal(2, 2), normal(2, 2)).as_text()


def test_a_root_is_safe_at_zero_and_hides_no_nan():
    root, slope = jax.vmap(jax.value_and_grad(algebra.safe_sqrt))(jnp.array([-1, 0, 4, np.nan]))
    assert_allclose(root, [0, 0, 2, np.nan])
    assert_allclose(slope[:3], [0, 0, 0.25])


def test_entries_compute_like_matrices_and_keep_known_zeros():
    a, b = [[1.0, 0], [2.0, 3.0]], [[4.0, 0], [-1.0, 0.5]]
    left, right = (algebra.as_entries(each, 2, 2, "drift", float) for each in (a, b))
    found = entries.plus(entries.scaled(entries.times(left, right), 2), entries.diagonal(7.0, 2))
    assert found[0][1] is None
    assert_allclose(entries.stack(found, jnp.zeros(())), 2 * np.dot(a, b) + 7 * np.eye(2))


@pytest.mark.parametrize("value", [np.ones(4), np.ones((2, 3)), [[1, 2], [3]]])
def test_entries_of_another_shape_are_refused(value):
    with pytest.raises(ValueError, match=r"`drift`.*\(2, 2\)"):
        algebra.as_entries(value, 2, 2, "drift", float)


@pytest.mark.parametrize("accelerator", [False, True])
def test_recursions_equal_a_loop(accelerator, monkeypatch):
    monkeypatch.setattr(recurrence, "on_accelerator", lambda: accelerator)
    transition, push, start = normal(5, 2, 2), normal(5, 2, 1), normal(2, 1)

    def loop(matrices):
        states = [start]
        for matrix, added in zip(matrices, push, strict=True):
            states.append(matrix @ states[-1] + added)
        return np.array(states[1:])

    @jax.jit
    def solve(transition, push, start):
        cells = (entries.split(jnp.moveaxis(each, 0, 2)) for each in (transition, push))
        stores = [transition[:, 0, 0], transition[:, 1, 1]], list(push[..., 0].T), list(start[:, 0])
        return (
            algebra.solve_matrix(transition, push, start),
            jnp.array(algebra.solve_entries(*cells, entries.split(start))).transpose(2, 0, 1),
            jnp.array(algebra.solve_diagonal(*stores)).T[..., None],
        )

    expected = [loop(transition), loop(transition), loop(transition * np.eye(2))]
    assert_allclose(solve(transition, push, start), expected)


def test_one_flag_holds_for_a_whole_nested_batch():
    anywhere, flags = jax.vmap(jax.vmap(algebra.any_in_batch)), np.zeros((2, 3), bool)
    assert not anywhere(flags).any()
    flags[1, 2] = True
    assert anywhere(flags).all()


def test_threads_keep_the_order_and_the_callers_precision():
    with jax.enable_x64(False):
        found = list(on_all_cores(lambda x: jnp.asarray(float(x)), range(9)))
    assert found == list(range(9)) and {x.dtype.name for x in found} == {"float32"}
