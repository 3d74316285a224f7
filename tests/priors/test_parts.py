"""Couplings and linearised equations, against closed forms."""

import jax
import numpy as np
import pytest
from scipy.special import gamma, kv

import mde_jax as mde


@pytest.mark.parametrize("order", [1.5, 2.5])
def test_matern_is_the_bessel_form_and_smooth_at_zero(order):
    a, b, coupling = np.array([0.3, -0.2]), np.array([0.9, 0.6]), mde.Matern(order=order)
    r = np.sqrt(2 * order)
    assert coupling.correlation(a, b) == pytest.approx(
        2 ** (1 - order) / gamma(order) * r**order * kv(order, r)
    )
    curvature = jax.jit(jax.hessian(coupling.correlation))(a, a)
    np.testing.assert_allclose(curvature, -order / (order - 1) * np.eye(2))


def test_equations_are_linearised_at_the_middle_of_a_step():
    prior = mde.ODEPrior(lambda s, p, f: -(s**2), lambda s, p, f: s**3, [1.0], substeps=64)

    @jax.jit
    def first_step():
        rows = prior._schedule(np.ones(1), np.zeros((1, 0)), np.ones(1))
        return prior._step(np.ones(1), jax.tree.map(lambda series: series[0], rows))

    step = first_step()  # the state falls from 1 to 1/2
    assert (step.drift[0][0], step.readout[0][0]) == pytest.approx((-1.5, 0.75), rel=1e-3)
