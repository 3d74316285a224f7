"""Distilled surrogates, against the function that they stand for."""

import jax
import numpy as np
import pytest

from mde_jax._surrogates import Distillation


@pytest.mark.parametrize(
    "make", [lambda each: next(each.radial()), Distillation.layered], ids=["radial", "layered"]
)
def test_a_surrogate_holds_between_its_points_and_in_float32(make):
    def function(unit):
        return np.tanh(unit @ [[2.0], [1.0], [0.0]] + np.linspace(-1, 1, 30))[..., None] + 5

    unit = np.random.default_rng(0).uniform(-1, 1, (1100, 3))
    distillation = Distillation(unit[:1000], function(unit[:1000]), np.array([0.02]), 0.15)
    surrogate, step_errors = make(distillation)
    stated = distillation.relative(step_errors)
    found = jax.jit(jax.vmap(jax.tree.map(np.float32, surrogate)))(np.float32(unit[1000:]))
    assert found.dtype == np.float32 and stated < 0.15
    assert np.std(found - function(unit[1000:])) / 0.02 == pytest.approx(stated, rel=0.6)
