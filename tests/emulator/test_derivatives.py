"""JAX's transformations of an emulator, against finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import systems

import mde_jax as mde


def difference(function, point, direction, step=1e-5):
    return (function(point + step * direction) - function(point - step * direction)) / (2 * step)


def close(found, expected, tolerance=1e-5):
    assert np.linalg.norm(found - expected) <= tolerance * np.linalg.norm(expected)


@pytest.fixture(scope="module", params=["store", "integrator", "stiff", "fitted"])
def emulator(request):
    if request.param == "fitted":
        return request.getfixturevalue("learnt")
    system = getattr(systems, request.param)
    return mde.condition(systems.random_runs(system), systems.prior_of(system))


def test_gradients_at_and_between_design_points(emulator):
    random, forcing = np.random.default_rng(0), emulator.runs.forcing
    assert (forcing == 0).any()
    weights = random.normal(size=emulator.runs.outputs.shape[1:])
    score = jax.jit(jax.value_and_grad(lambda p, f: jnp.sum(weights * emulator(p, f)), (0, 1)))
    for params in (emulator.runs.params[1], np.array([0.9, 2.1])):
        by_params, by_forcing = score(params, forcing)[1]
        expected = [difference(lambda p: score(p, forcing)[0], params, axis) for axis in np.eye(2)]
        close(by_params, np.array(expected))
        direction = random.normal(size=forcing.shape)
        expected = difference(lambda f, p=params: score(p, f)[0], forcing, direction)
        close(np.sum(by_forcing * direction), expected)


def test_hessian_and_jvp_at_a_design_point():
    runs = systems.random_runs(systems.store)
    emulator = mde.condition(runs, systems.prior_of(systems.store))
    point, tangent = runs.params[2], np.array([0.3, -1.0])

    def volume(params):
        return jnp.sum(emulator(params) ** 2)

    slope = jax.jit(jax.grad(volume))
    close(jax.hessian(volume)(point), np.array([difference(slope, point, e) for e in np.eye(2)]))
    close(jax.jvp(emulator, (point,), (tangent,))[1], difference(emulator, point, tangent))


def test_the_papers_coupling_and_the_std_have_finite_gradients_at_a_design_point():
    runs = systems.random_runs(systems.store)
    emulator = mde.condition(runs, systems.prior_of(systems.store), coupling=mde.Exponential())
    slope = jax.grad(lambda p: sum(part.sum() for part in emulator.predict(p)))(runs.params[0])
    assert np.isfinite(slope).all() and slope.any()


def test_as_a_field_of_another_module(learnt):
    class Owner(eqx.Module):
        emulator: mde.Emulator
        params: jax.Array

    owner, traces = Owner(learnt, jnp.array([0.9, 2.1])), []

    @jax.jit
    def loss(owner):
        traces.append(None)
        return owner.emulator(owner.params).sum()

    close(loss(owner), learnt(owner.params).sum(), 1e-12)
    loss(eqx.tree_at(lambda each: each.params, owner, jnp.array([1.0, 2.0])))
    assert len(traces) == 1
    slopes = eqx.filter_grad(loss)(owner)
    close(slopes.params, jax.grad(lambda p: learnt(p).sum())(owner.params), 1e-9)
    assert not any(np.any(leaf) for leaf in jax.tree.leaves(slopes.emulator))
