"""What `sample_posterior` returns: draws, their diagnostics and predictive bands."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._base import import_extra
from .._emulator import traits
from .problem import Problem, decoded

_BAND_DRAWS = 1000
_MOST_BAND_VALUES = 20_000_000


@dataclass(frozen=True, repr=False, eq=False)
class Posterior:
    """Draws from the posterior.

    Attributes:
        data: for ArviZ; an `InferenceData`, or from ArviZ 1.0 on a `DataTree`.
        params: all chains' parameter sets, in the emulator's order, fixed parameters included.
        draws, r_hat, ess: by name, `(chains, draws)` values, the rank-normalised R-hat, and the
            bulk effective sample size.
        output_band: the lower end, median and upper end of the simulator's outputs at the runs'
            times, from the parameters and the emulator's error.
        measurement_band: the same with bias and noise, as for a new record of measurements.
    """

    data: Any
    params: Float[np.ndarray, "count d"]
    draws: dict[str, Float[np.ndarray, "chains draws"]]
    r_hat: dict[str, float]
    ess: dict[str, float]
    divergences: int
    level: float
    output_band: Float[np.ndarray, "3 N *p"]
    measurement_band: Float[np.ndarray, "3 N *p"]

    @property
    def converged(self) -> bool:
        """Every R-hat is below 1.05 and sample size above 100, and under 1% of draws diverged."""
        mixed = all(self.r_hat[name] < 1.05 and self.ess[name] > 100 for name in self.draws)
        return mixed and self.divergences < 0.01 * len(self.params)

    def summary(self) -> str:
        """A table of means, intervals and diagnostics."""
        width, ends = max(map(len, self.draws)), _quantiles(self.level)[::2]
        heads = ["mean", "std", *(f"{100 * end:g}%" for end in ends), "R-hat", "ESS"]
        lines = [" " * width + "".join(f"{head:>11}" for head in heads)]
        for name, values in self.draws.items():
            numbers = values.mean(), values.std(), *np.quantile(values, ends)
            cells = "".join(f"{number:>11.4g}" for number in numbers)
            lines.append(f"{name:<{width}}{cells}{self.r_hat[name]:>11.3f}{self.ess[name]:>11.0f}")
        return "\n".join([*lines, f"{self.divergences} of {len(self.params)} draws diverged."])

    def __repr__(self) -> str:
        return f"Posterior({len(self.params)} draws of {', '.join(self.draws)})"


def _quantiles(level: float) -> list[float]:
    return [(1 - level) / 2, 0.5, (1 + level) / 2]


@eqx.filter_jit
def _predictive(problem: Problem, points: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
    transform, error = problem.measured.transform, problem.emulator_error

    def one(row: tuple[Array, Array]) -> tuple[Array, Array]:
        values = problem.unknowns.values(row[0])
        outputs = problem.outputs(values)
        # A band is pointwise, so the errors' correlation in time does not enter.
        own, rest = jax.random.normal(row[1], (2, *outputs.shape))
        if error is not None:
            outputs += values.scale[None] * error.std * own
        if traits(problem.emulator).positive:
            outputs = jnp.maximum(outputs, 0)
        spread = jnp.hypot(values.noise, values.bias)[None]
        return outputs, transform.backward(transform.forward(outputs) + spread * rest)

    return jax.lax.map(one, (points, jax.random.split(key, len(points))))


def _bands(problem: Problem, points: np.ndarray, level: float, key: PRNGKeyArray) -> list[Any]:
    one_run = problem.emulator.runs.outputs[0]
    count = min(_BAND_DRAWS, max(_MOST_BAND_VALUES // one_run.size, 50))
    spaced = points[np.linspace(0, len(points) - 1, count).astype(int)]
    series = _predictive(problem, spaced, key)  # pyright: ignore[reportArgumentType]
    bands = [np.quantile(each, _quantiles(level), axis=0) for each in series]
    bands[1][..., ~problem.measured.known.any(axis=0)] = np.nan  # no error model was inferred
    return [band.reshape(3, *one_run.shape) for band in bands]


def posterior(
    problem: Problem,
    points: Float[np.ndarray, "chains draws free"],
    stats: dict[str, np.ndarray],
    level: float,
    key: PRNGKeyArray,
) -> Posterior:
    arviz, flat = import_extra("arviz", "sampling"), points.reshape(-1, points.shape[2])
    values, natural = decoded(problem, flat)
    columns = np.moveaxis(natural.reshape(points.shape), 2, 0)
    draws = dict(zip(problem.unknowns.names, columns, strict=True))
    groups = {"posterior": draws, "sample_stats": stats}
    old = arviz.__version__.startswith("0.")
    data = arviz.from_dict(**groups) if old else arviz.from_dict(groups)
    # ArviZ gives no R-hat for one chain, so its halves stand in for two.
    half = points.shape[1] // 2
    chains = columns if len(points) > 1 else columns[:, 0, : 2 * half].reshape(-1, 2, half)
    r_hat, ess = (
        {name: float(measure(each)) for name, each in zip(draws, chains, strict=True)}
        for measure in (arviz.rhat, arviz.ess)
    )
    divergences, bands = int(stats["diverging"].sum()), _bands(problem, flat, level, key)
    return Posterior(data, np.asarray(values.params), draws, r_hat, ess, divergences, level, *bands)
