"""One calibration as pure functions of a point in the unit box."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._emulator import Emulator
from .emulator_error import EmulatorError
from .likelihood import Covariance, Process
from .measurements import Measurements
from .objectives import Objective, misfit
from .storms import Storms
from .unknowns import Unknowns, Values


class Problem(eqx.Module):
    """A pytree, so that other measurements of the same shape compile nothing anew."""

    emulator: Emulator
    measured: Measurements
    unknowns: Unknowns
    forcing: Float[np.ndarray, "N k"] | None
    storms: Storms | None
    objective: Objective
    biased: bool = eqx.field(static=True)
    emulator_error: EmulatorError | None = None

    @property
    def is_likelihood(self) -> bool:
        return self.objective == "likelihood"

    def query(self, values: Values) -> tuple[Array, Any]:
        if self.storms is None:
            return values.params, self.forcing
        return values.params, self.storms.applied(jnp.asarray(self.forcing), values.multipliers)

    def outputs(self, values: Values) -> Float[Array, "N p"]:
        outputs = self.emulator(*self.query(values))
        return outputs.reshape(len(outputs), -1)

    def covariance(self, values: Values, picked: Float[Array, "M p"]) -> Covariance:
        measured, error, processes, shapes = self.measured, self.emulator_error, [], None
        if self.biased:
            processes.append(Process(values.bias[None] * jnp.ones_like(picked), values.memory))
        if error is not None:
            std, correlation = values.scale[None] * measured.pick(error.std), error.correlation
            # Taken above the mean, the slope stays moderate where the emulator dips to zero.
            std *= error.widening * measured.transform.slope(picked + std / 2)
            remainder = std * measured.pick(correlation.remainder)
            processes.append(Process(remainder, correlation.memory))
            if correlation.loadings.shape[2]:
                shapes = std[..., None] * measured.pick(correlation.loadings)
        times, known = jnp.asarray(measured.times), jnp.asarray(measured.known)
        return Covariance(times, known, values.noise, processes, shapes)

    def loss(self, unit: Float[Array, " free"]) -> Float[Array, ""]:
        values, measured = self.unknowns.values(unit), self.measured
        picked = measured.pick(self.outputs(values))
        if not self.is_likelihood:
            return misfit(self.objective, measured, picked, self.emulator.runs.outputs.ndim == 2)
        density = self.covariance(values, picked).log_density(measured.residuals(picked))
        stretch = jnp.log(measured.transform.slope(jnp.asarray(measured.values)))
        return -density - jnp.sum(stretch * measured.known) - self.unknowns.log_prior(unit)

    def log_density(self, position: Float[Array, " free"]) -> Float[Array, ""]:
        """Of the logits of a point."""
        return log_stretch(position) - self.loss(jax.nn.sigmoid(position))


def log_stretch(position: Float[Array, " free"]) -> Float[Array, ""]:
    """The log-determinant of the map from logits to the box."""
    return jnp.sum(jax.nn.log_sigmoid(position) + jax.nn.log_sigmoid(-position))


@eqx.filter_jit
def _decoded(unknowns: Unknowns, points: Array) -> tuple[Values, Array]:
    return jax.vmap(unknowns.values)(points), jax.vmap(unknowns.natural)(points)


def decoded(problem: Problem, points: Float[np.ndarray, "count free"]) -> tuple[Values, np.ndarray]:
    """Everything at each point, and its free values alone, in the user's units."""
    return jax.device_get(_decoded(problem.unknowns, points))  # pyright: ignore[reportArgumentType]


def queries(problem: Problem, points: Float[np.ndarray, "count free"]) -> list[tuple[Array, Any]]:
    return [problem.query(Values(*row)) for row in zip(*decoded(problem, points)[0], strict=True)]
