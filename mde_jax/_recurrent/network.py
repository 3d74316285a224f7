"""What all the recurrent networks share. Their hidden states are stores."""

import abc
import enum
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._algebra import matmul, warp


class Stocks(enum.IntEnum):
    """What adds up without a leak, from the plainest to the freest."""

    NONE = 0
    OF_FORCING = 1
    WITH_STEADY_FLOW = 2


class DataStatistics(NamedTuple):
    """What the runs show of a simulator before any training; it sets the first guess.

    Attributes:
        warping: for each coordinate, the amount that makes it about its logarithm, or 0.
        sources: for each column of the drive, whether it feeds the outputs rather than drains.
        drive: the mean of each column.
        peaks: the largest of each output.
        swing: the angle by which the outputs ring in a step.
        spun_up: the runs start from a state that depends on their forcing.
        switches: how many of the drive's last columns may switch the sources, as frost does rain.
    """

    warping: np.ndarray
    steps: int
    sources: np.ndarray
    drive: np.ndarray
    peaks: np.ndarray
    swing: float
    is_flux: bool
    spun_up: bool
    switches: int = 0
    stocks: Stocks = Stocks.NONE


class Network(eqx.Module):
    """Stores whose constants (gains, offsets, logarithms of rates) are linear in the parameters.

    All is free of units. Arrays have time first, then an axis of runs. `width` is each step
    over the mean step, or 1.

    Attributes:
        centres, slopes: the constants at the centre of the bounds, and their change with each
            coordinate. `layout` names them, with their numbers.
        relevance, warping: a weight and an input warping for each coordinate.
        matrices, vectors: the weights that no parameter changes.
    """

    centres: Float[Array, " constants"]
    slopes: Float[Array, "d constants"]
    relevance: Float[Array, " d"]
    warping: Float[Array, " d"]
    matrices: dict[str, Array]
    vectors: dict[str, Array]
    layout: tuple[tuple[str, int], ...] = eqx.field(static=True)
    spun_up: bool = eqx.field(static=True)

    def constants(self, unit: Float[Array, "runs d"]) -> dict[str, Float[Array, "runs count"]]:
        # Far outside the design the constants level off, so that no rate overflows.
        unit = unit * jax.lax.rsqrt(1 + unit**2 / 16)
        unit = warp(unit, jnp.tanh(self.warping)[None]) * self.relevance[None]
        values = self.centres[None] + matmul(unit, self.slopes)
        names, counts = zip(*self.layout, strict=True)
        return dict(zip(names, jnp.split(values, np.cumsum(counts)[:-1], axis=1), strict=True))

    def initial(self, unit: Array, rest: Float[Array, "runs k"]) -> Float[Array, "runs stores"]:
        """The stores at the start. If `spun_up`, they have come to rest under the drive `rest`."""
        start = self.constants(unit)["start"]
        return start + matmul(rest, self.vectors["rest"]) if self.spun_up else start

    @abc.abstractmethod
    def advance(
        self, state: Array, unit: Array, drive: Float[Array, "N runs k"], width: Array | float
    ) -> tuple[Float[Array, "runs stores"], Float[Array, "N runs p"]]:
        """The stores after the last step, and the outputs."""


def assembled(
    kind: type[Network],
    statistics: DataStatistics,
    constants: dict[str, np.ndarray],
    matrices: dict[str, np.ndarray],
    vectors: dict[str, np.ndarray],
    relevance: float = 1.0,
) -> Network:
    """A network that no parameter changes yet, in NumPy's float32."""
    centres, count = np.concatenate(list(constants.values())), len(statistics.warping)
    parts = (
        centres,
        np.zeros((count, len(centres))),
        np.full(count, relevance),
        np.arctanh(statistics.warping),
    )
    parts = jax.tree.map(lambda part: part.astype(np.float32), (*parts, matrices, vectors))
    layout = tuple((name, len(value)) for name, value in constants.items())
    return kind(*parts, layout, statistics.spun_up)  # pyright: ignore[reportCallIssue]


def random_matrix(random: np.random.Generator, rows: int, columns: int, size: float) -> np.ndarray:
    return random.normal(0, size / np.sqrt(rows), (rows, columns))


def ramp(value: Array, width: Array | float) -> Array:
    """A smooth max(value, 0)."""
    return (value + jnp.sqrt(value**2 + width**2)) / 2


def share(logit: Array) -> Array:
    """The logistic function, through the tanh that vectorises best."""
    return (1 + jnp.tanh(logit / 2)) / 2
