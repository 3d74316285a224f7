"""A Gaussian picture of the posterior around a point, from the Fisher information."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .measurements import Measurements
from .problem import Problem, queries
from .unknowns import Unknowns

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
        return inside[np.argsort(damage, kind="stable")[:count]]


def inverse_root(precision: Float[np.ndarray, "f f"]) -> Float[np.ndarray, "f f"]:
    """A root of the covariance. No eigenvalue is below 1 but by rounding."""
    values, vectors = np.linalg.eigh(precision)
    return vectors / np.sqrt(np.maximum(values, 1))


def linearised(problem: Problem, point: np.ndarray, change: np.ndarray) -> tuple[Array, Array]:
    """The outputs at the measured times, and columns `(M, p, free + 1)` in transformed units.

    These are the Jacobian, and last the effect of a `change` `(N, p)` of the outputs. Central
    differences are ample here, and save compiling the emulator once more.
    """
    room = np.minimum(point, 0), np.maximum(point, 1)
    sides = np.clip(point + _NUDGE * np.array([1, -1])[:, None, None] * np.eye(len(point)), *room)
    asked = queries(problem, np.vstack([point, *sides]))
    outputs = np.array([problem.emulator(*query) for query in asked]).reshape(-1, *change.shape)
    return _differences(problem.measured, outputs, change, np.diag(sides[0] - sides[1]))


@eqx.filter_jit
def _differences(
    measured: Measurements, outputs: Any, change: Any, spans: Any
) -> tuple[Array, Array]:
    picked, forward = jax.vmap(measured.pick)(outputs), measured.transform.forward
    above, below = jnp.split(jax.vmap(forward, out_axes=2)(picked[1:]), 2, axis=2)
    moved = forward(picked[0] + measured.pick(change)) - forward(picked[0])
    return picked[0], jnp.dstack([(above - below) / spans[None, None], moved])


@eqx.filter_jit
def products(problem: Problem, point: Any, picked: Array, columns: Any) -> Float[Array, "c c"]:
    """Of `columns`, through the inverse covariance of the errors."""
    measured, values = problem.measured, problem.unknowns.values(point)
    if not problem.is_likelihood:
        # Other objectives state no error model, so take the misfit for independent noise.
        count = jnp.maximum(measured.known.sum(axis=0), 1)
        left = jnp.sqrt(jnp.sum(measured.residuals(picked) ** 2, axis=0) / count)
        values = values._replace(noise=jnp.maximum(left, 1e-4 * measured.size))
    return problem.covariance(values, picked).inner(columns)[0]


@eqx.filter_jit
def _prior_curvature(unknowns: Unknowns, point: Any) -> Array:
    inside = jnp.clip(point, 1e-3, 1 - 1e-3)
    return jnp.maximum(-jnp.diag(jax.hessian(unknowns.log_prior)(inside)), 0)


def laplace(problem: Problem, point: Float[np.ndarray, " free"]) -> Laplace:
    nothing = np.zeros((len(problem.emulator.runs.times), problem.unknowns.outputs))
    information = np.asarray(products(problem, point, *linearised(problem, point, nothing)))
    prior = np.asarray(_prior_curvature(problem.unknowns, point))
    return Laplace(point, information[:-1, :-1], prior)
