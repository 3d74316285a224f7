"""A field under any forcing: a few pilot outputs are emulated, and all are read from them."""

from dataclasses import replace
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._algebra import matmul, solve_diagonal
from .._interface import Chunk, DesignInputs, Method, Trace, compressed, run_method
from .mixture import KernelMixture


def sliced(module: Any, columns: np.ndarray, *names: str) -> Any:
    """`module`, with only these `columns` in the last axis of the named arrays."""
    parts = {name: np.asarray(getattr(module, name))[..., columns] for name in names}
    return replace(module, **jax.device_put(parts))


def read_inputs(
    memories: Float[Array, " memories"],
    unit: Float[Array, " d"],
    pilots: Float[Array, "T m"],
    recent: Float[Array, "T features"],
    steps: Float[Array, " T"],
    before: Float[Array, "memories m"],
) -> tuple[Float[Array, "memories m"], Float[Array, "T inputs"]]:
    """The pilots' last running means, and all that the outputs are read from."""
    decay = jnp.exp(-steps[:, None, None] / memories[None, :, None])
    push = (1 - decay) * pilots[:, None]
    means = solve_diagonal(jnp.broadcast_to(decay, push.shape), push, before)
    constant = jnp.broadcast_to(unit[None], (len(pilots), len(unit)))
    parts = pilots, means.reshape(len(pilots), -1), compressed(recent), constant
    return means[-1], jnp.concatenate(parts, axis=1)


def from_start(
    memories: Array, inputs: DesignInputs, params: Array, forcing: Array, pilots: Array
) -> Float[Array, "T inputs"]:
    """`read_inputs` over a whole run."""
    steps = inputs.at(inputs.steps, jnp.arange(len(forcing)))
    before = jnp.broadcast_to(pilots[:1], (len(memories), pilots.shape[1]))
    unit, recent = inputs.unit(params), inputs.recent(forcing)
    return read_inputs(memories, unit, pilots, recent, steps, before)[1]


class HiddenLayer(eqx.Module):
    """Its inputs, standardised, and smooth ramps of their combinations. All outputs share it."""

    centre: Float[Array, " inputs"]
    scale: Float[Array, " inputs"]
    matrix: Float[Array, "inputs width"]
    offset: Float[Array, " width"]

    def __call__(self, rows: Float[Array, "T inputs"]) -> Float[Array, "T features"]:
        rows = (rows - self.centre[None]) / self.scale[None]
        hidden = matmul(rows, self.matrix) + self.offset[None]
        return jnp.concatenate([rows, (hidden + jnp.sqrt(hidden**2 + 0.3)) / 2], axis=1)


@final
class ReadOut(Method):
    """Every output is linear in the features of `layer`.

    Attributes:
        memories: the time constants of the pilots' running means, which begin at their first value.
    """

    pilots: Method
    memories: Float[Array, " memories"]
    before: Float[Array, "memories m"]
    layer: HiddenLayer
    weights: Float[Array, "features p"]
    level: Float[Array, " p"]

    @property
    def chunk_length(self) -> int:
        return self.pilots.chunk_length

    def _outputs(self, rows: Float[Array, "T inputs"]) -> Float[Array, "T p"]:
        return self.level[None] + matmul(self.layer(rows), self.weights)

    def start(
        self, inputs: DesignInputs, params: Array, forcing: Array | None, as_designed: bool
    ) -> PyTree:
        return self.pilots.start(inputs, params, forcing, as_designed), self.before

    def advance(self, inputs: DesignInputs, state: PyTree, chunk: Chunk) -> tuple[PyTree, Trace]:
        own, trace = self.pilots.advance(inputs, state[0], chunk)
        before = jnp.where(chunk.places[0] == 0, trace.mean[:1], state[1])
        given = inputs.unit(chunk.params), trace.mean, chunk.recent, chunk.steps, before
        means, rows = read_inputs(self.memories, *given)
        return (own, means), Trace(self._outputs(rows))

    def mean(self, inputs: DesignInputs, params: Array, forcing: Array | None) -> Array:
        pilots = self.pilots.mean(inputs, params, forcing)
        forcing = inputs.forcing if forcing is None else forcing
        return self._outputs(from_start(self.memories, inputs, params, forcing, pilots))

    def selected(self, columns: np.ndarray) -> "ReadOut":
        return sliced(self, columns, "weights", "level")


@final
class FieldBlend(Method):
    """For runs under one forcing: `mixture` holds under it, and `read_out` under any other.

    What the mixture adds to the read-out fades as a query's forcing leaves the design's.
    """

    read_out: ReadOut
    mixture: KernelMixture

    @property
    def chunk_length(self) -> int:
        return self.read_out.chunk_length

    def start(
        self, inputs: DesignInputs, params: Array, forcing: Array | None, as_designed: bool
    ) -> PyTree:
        added = self.mixture.start(inputs, params, forcing, as_designed)
        added = added._replace(series=added.series - self.read_out.mean(inputs, params, None))
        return self.read_out.start(inputs, params, forcing, as_designed), added

    def advance(self, inputs: DesignInputs, state: PyTree, chunk: Chunk) -> tuple[PyTree, Trace]:
        own, trace = self.read_out.advance(inputs, state[0], chunk)
        added, correction = self.mixture.advance(inputs, state[1], chunk)
        return (own, added), Trace(trace.mean + correction.mean)

    def mean(self, inputs: DesignInputs, params: Array, forcing: Array | None) -> Array:
        if forcing is None:
            return self.mixture.mean(inputs, params, None)
        return run_method(self, inputs, params, forcing).mean

    def posterior_std(
        self, inputs: DesignInputs, params: Array, forcing: Array | None, tables: PyTree
    ) -> Float[Array, "N p"]:
        return self.mixture.posterior_std(inputs, params, forcing, tables)

    def selected(self, columns: np.ndarray) -> "FieldBlend":
        return FieldBlend(self.read_out.selected(columns), self.mixture.selected(columns))
