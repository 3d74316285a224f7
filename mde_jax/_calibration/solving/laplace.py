"""A Gaussian picture of the posterior around a point, from the Fisher information."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..posing.problem import Evaluator, Misfit
from ..posing.residuals import residual_variances
from ..posing.unknowns import Unknowns

BOX_PRECISION = 12.0  # of a uniform distribution on (0, 1)
_TRIALS = 20_000
_NUDGE = 1e-4


class Laplace(NamedTuple):
    """In the unit box. `information` is the measurements' and `prior` the priors' diagonal.

    The error model's constants have no information here: they are held at `point`.
    """

    point: Float[np.ndarray, " free"]
    information: Float[np.ndarray, "free free"]
    prior: Float[np.ndarray, " free"]
    allows: Callable[[np.ndarray], np.ndarray] | None = None  # which of some points may be drawn

    @property
    def precision(self) -> Float[np.ndarray, "free free"]:
        return self.information + np.diag(self.prior + BOX_PRECISION)

    def draws(self, count: int, random: np.random.Generator) -> Float[np.ndarray, "count free"]:
        """Within the box; if too few fall there, the nearest are moved onto it."""
        normal = random.standard_normal((max(_TRIALS, count), len(self.point)))
        points = self.point + normal @ inverse_root(self.precision).T
        inside = np.clip(points, 0, 1)
        moved = inside - points
        damage = np.sum(moved @ self.information * moved + 1e-9 * moved**2, axis=1)
        best = inside[np.argsort(damage, kind="stable")[: count * (8 if self.allows else 1)]]
        if self.allows:
            best = best[np.argsort(~self.allows(best), kind="stable")]
        return best[:count]


def inverse_root(precision: Float[np.ndarray, "f f"]) -> Float[np.ndarray, "f f"]:
    """A root of the covariance. No eigenvalue is below 1 but by rounding."""
    values, vectors = np.linalg.eigh(precision)
    return vectors / np.sqrt(np.maximum(values, 1))


def linearised(
    evaluator: Evaluator, point: np.ndarray, unknowns: Unknowns
) -> tuple[Float[np.ndarray, "M p"], Float[np.ndarray, "M p free"]]:
    """The outputs as measured, and their Jacobian in transformed units.

    Central differences are ample here, and save compiling the emulator once more.
    """
    values = unknowns.values(point)
    picked, forward = evaluator.picked(values), evaluator.misfit.transform(values).forward
    jacobian = np.zeros((*picked.shape, len(point)))
    for index in np.flatnonzero(~unknowns.of_errors):
        nudge = _NUDGE * (np.arange(len(point)) == index)
        sides = np.clip([point + nudge, point - nudge], np.minimum(point, 0), np.maximum(point, 1))
        above, below = (forward(evaluator.picked(unknowns.values(side))) for side in sides)
        jacobian[..., index] = (above - below) / (sides[0, index] - sides[1, index])
    return picked, jacobian


@eqx.filter_jit
def products(misfit: Misfit, point: Any, level: Any, columns: Any) -> Float[Array, "c c"]:
    """Of `columns`, through the inverse covariance of the errors."""
    return misfit.covariance(misfit.unknowns.values(point), level).inner(columns)[0]


@eqx.filter_jit
def _prior_curvature(unknowns: Unknowns, point: Any) -> Array:
    inside = jnp.clip(point, 1e-3, 1 - 1e-3)
    return jnp.maximum(-jnp.diag(jax.hessian(unknowns.log_prior)(inside)), 0)


def laplace(evaluator: Evaluator, point: Float[np.ndarray, " free"]) -> Laplace:
    misfit, measured, unknowns = evaluator.misfit, evaluator.measured, evaluator.unknowns
    picked, jacobian = linearised(evaluator, point, unknowns)
    if misfit.is_likelihood:
        information = np.asarray(products(misfit, point, measured.values, jacobian))
    else:
        # Other objectives state no error model, so the residuals must tell. Those that are
        # correlated in time are worth fewer independent ones.
        residuals, noise = measured.residuals(measured.transform, picked), np.zeros(picked.shape[1])
        for column in np.flatnonzero(measured.known.any(axis=0)):
            known = measured.known[:, column]
            found = residual_variances(residuals[known, column], picked[known, column])
            noise[column] = np.sqrt(found.total.mean())
        noise = np.maximum(noise, 1e-4 * measured.size(measured.transform))
        white = (jacobian / noise[:, None])[measured.known]
        information = white.T @ white
    prior = unknowns.precision * unknowns.width**2
    if unknowns.priors:
        prior = np.asarray(_prior_curvature(unknowns, point))
    return Laplace(point, information, prior)
