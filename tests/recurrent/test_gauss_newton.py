"""Gauss-Newton's pieces against a dense Jacobian, and runs of unequal length."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from mde_jax._recurrent import gauss_newton
from mde_jax._recurrent.descent import Schedule, _plans
from mde_jax._recurrent.network import DataStatistics, Stocks
from mde_jax._recurrent.state_space import state_space
from mde_jax._recurrent.training_data import TrainingData, length_groups, respond, response

FLOOR = np.full(1, 1e-3)


@pytest.fixture(autouse=True)
def in_float32():
    with jax.enable_x64(False):
        yield


def network(seed, stocks=Stocks.NONE):
    ones = np.ones(1)
    statistics = DataStatistics(
        0 * ones, 12, ones < 0, 0 * ones, ones, 0.0, False, False, 0, stocks
    )
    return state_space(statistics, np.random.default_rng(seed))


def runs_of(teacher, seed):
    random = np.random.default_rng(seed)
    drive, ones = random.normal(size=(8, 12, 1)), np.ones((8, 12, 1))
    data = TrainingData(random.uniform(-1, 1, (8, 1)), drive, drive[:, 0], ones, ones, None)
    data = jax.tree.map(np.float32, data)
    return data._replace(target=np.asarray(respond(teacher, data)))


def test_the_gradient_and_the_sketched_curvature_are_those_of_the_dense_jacobian():
    student, data = network(0), runs_of(network(1), 0)
    descent = gauss_newton.GaussNewton(student, 0)
    next(descent.steps(student, (data,), FLOOR))
    weights, shaped = ravel_pytree(student)
    point = descent._at(np.asarray(weights, float))
    gradient, curvature = descent._linearised(point)

    jacobian = jax.jit(jax.jacfwd(lambda each: response(shaped(each), data).ravel()))(weights)
    jacobian = np.asarray(jacobian, float) * np.sqrt(point.precisions[0].reshape(-1, 1))
    exact = jacobian.T @ jacobian
    apart = 1 - np.eye(len(exact))  # the diagonal has the penalties too
    assert np.linalg.norm((curvature - exact) * apart) < 0.15 * np.linalg.norm(exact * apart)

    along = 1e-3 * gradient / np.linalg.norm(gradient)
    rise = descent._at(point.weights + along).loss - descent._at(point.weights - along).loss
    assert rise / 2 == pytest.approx(2 * gradient @ along, rel=0.02)


def test_it_learns_a_network_from_its_runs():
    student, (data, test) = network(0), (runs_of(network(1), seed) for seed in (0, 1))
    descent = gauss_newton.GaussNewton(student, 0)
    (learnt,) = gauss_newton.descend([descent], [student], [(data,)], FLOOR, 25, int)
    before, after = (np.std(respond(each, test) - test.target) for each in (student, learnt))
    assert after < 0.2 * before


@pytest.mark.parametrize(("stocks", "is_kept"), [(Stocks.OF_FORCING, True), (Stocks.NONE, False)])
def test_a_stock_keeps_a_pulse_for_ten_times_a_run(stocks, is_kept):
    each, unit = network(0, stocks), np.zeros((1, 1), np.float32)
    pulse = np.eye(120, 1, dtype=np.float32)[..., None]
    start = each.initial(unit, unit)
    first, last = (
        each.advance(start, unit, pulse[:n], 1.0)[0]
        - each.advance(start, unit, 0 * pulse[:n], 1.0)[0]
        for n in (1, 120)
    )
    assert (0.85 < last[0, -1] / first[0, -1] <= 1) == is_kept


def test_a_few_long_runs_cost_only_their_own_steps():
    lengths = np.array([50] * 20 + [60] * 16 + [400] * 4)
    groups = length_groups(lengths)
    assert [(len(rows), steps) for rows, steps in groups] == [(36, 60), (4, 400)]
    assert len(length_groups(np.arange(300, 401))) == 1

    weight = (np.arange(400)[None] < lengths[:, None])[..., None] * (np.arange(40) != 3)[
        :, None, None
    ]
    data = TrainingData(*[weight] * 5, None)
    plans = list(_plans(tuple(data.part(*group) for group in groups), Schedule(2000, 4, 0.1), 0))
    chosen, rows, _ = (np.concatenate(part) for part in zip(*plans, strict=True))
    assert np.array([60, 400])[chosen].mean() == pytest.approx(lengths.mean(), rel=0.2)
    assert set(rows[chosen == 0].ravel()) == set(range(36)) - {3}
    assert set(rows[chosen == 1].ravel()) == set(range(4))
