"""The runs as the networks learn from them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._algebra import quick_jit
from .network import Network

_WORTH_A_GROUP = 0.6  # of the padded steps; each group is compiled apart


class TrainingData(NamedTuple):
    """Runs free of units. `weight` is 0 where an output is missing or held out."""

    unit: Float[np.ndarray, "n d"]
    drive: Float[np.ndarray, "n N k"]
    rest: Float[np.ndarray, "n k"]
    target: Float[np.ndarray, "n N p"]
    weight: Float[np.ndarray, "n N p"]
    width: Float[np.ndarray, "N 1 1"] | None

    def part(self, rows: Int[np.ndarray, " some"], steps: int | None = None) -> "TrainingData":
        """Those runs, up to that step."""
        unit, drive, rest, target, weight = (each[rows] for each in self[:-1])
        width = None if self.width is None else self.width[:steps]
        return TrainingData(
            unit, drive[:, :steps], rest, target[:, :steps], weight[:, :steps], width
        )


Groups = tuple[TrainingData, ...]


def length_groups(lengths: Int[np.ndarray, " n"]) -> list[tuple[np.ndarray, int]]:
    """The runs of each group, and its length. A few long runs must not pad all the others."""
    longest, ranked = int(lengths.max()), np.unique(lengths)
    padded = [np.where(lengths <= cut, cut, longest).sum() for cut in ranked]
    if min(padded) > _WORTH_A_GROUP * padded[-1]:
        return [(np.arange(len(lengths)), longest)]
    cut = int(ranked[np.argmin(padded)])
    return [(np.flatnonzero(lengths <= cut), cut), (np.flatnonzero(lengths > cut), longest)]


def response(network: Network, data: TrainingData) -> Float[Array, "n N p"]:
    start = network.initial(data.unit, data.rest)  # pyright: ignore[reportArgumentType]
    width = 1.0 if data.width is None else data.width
    outputs = network.advance(start, data.unit, jnp.swapaxes(data.drive, 0, 1), width)[1]  # pyright: ignore[reportArgumentType]
    return jnp.swapaxes(outputs, 0, 1)


respond = quick_jit(response, level=2)
