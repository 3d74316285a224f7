"""Runs that were added after the networks had learnt, as `refine` adds them for each event.

Their residuals are a Gaussian process over the parameters and the recent forcing. So the emulator
repeats those runs, and is nearly exact around them, with no further training.
"""

from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._algebra import quick_jit
from .._interface import SHARPNESS, Chunk, DesignInputs, Method, Trace

_NUGGET = 1e-4
_RATE = 0.4  # low, since most of a residual belongs to the forcing, and holds for all parameters
# A part of the kernel is short-ranged, so that two similar storms may have different residuals.
_ROUGH_SHARE, _ROUGH_SHARPNESS = 0.2, 64 * SHARPNESS


def _kernel(
    units: Float[Array, "m d"],
    histories: Float[Array, "T m means"],
    unit: Float[Array, " d"],
    history: Float[Array, "T 1 means"],
) -> Float[Array, "T m"]:
    near = 1 / (1 + _RATE * jnp.mean((unit[None] - units) ** 2, axis=1))
    apart = jnp.sum((history - histories) ** 2, axis=2)
    alike = (1 - _ROUGH_SHARE) * jnp.exp(-SHARPNESS * apart)
    alike += _ROUGH_SHARE * jnp.exp(-_ROUGH_SHARPNESS * apart)
    return near[None] * alike


@final
class WithAddedRuns(Method):
    """`base`, conditioned on its residuals in `m` runs, of which some may not be `present`."""

    base: Method
    units: Float[Array, "m d"]
    histories: Float[Array, "N m means"]
    covectors: Float[Array, "N m p"]
    present: Bool[Array, "N m p"]

    @property
    def chunk_length(self) -> int:
        return self.base.chunk_length

    def start(
        self, inputs: DesignInputs, params: Array, forcing: Array | None, as_designed: bool
    ) -> PyTree:
        return self.base.start(inputs, params, forcing, as_designed)

    def advance(self, inputs: DesignInputs, state: PyTree, chunk: Chunk) -> tuple[PyTree, Trace]:
        state, trace = self.base.advance(inputs, state, chunk)
        histories, covectors, present = (
            inputs.at(each, chunk.places) for each in (self.histories, self.covectors, self.present)
        )
        kernel = _kernel(self.units, histories, inputs.unit(chunk.params), chunk.history)
        kernel = (kernel * (chunk.places < len(self.histories))[:, None])[..., None]
        explained = jnp.max(kernel**4 * present, axis=1)  # squared once more, to be cautious
        mean = trace.mean + jnp.sum(kernel * covectors, axis=1)
        return state, Trace(mean, trace.spread, 1 - (1 - _NUGGET) * explained)


@quick_jit
def _coupled(inputs: DesignInputs, params: Array, forcing: Array) -> tuple[Array, Array, Array]:
    """The runs' coordinates and histories, and the Gram matrix of each step, `(N, m, m)`."""
    units = jax.vmap(inputs.unit)(params)
    histories = jax.vmap(inputs.history, out_axes=1)(forcing)
    grams = jax.vmap(_kernel, (None, None, 0, 1), 1)(units, histories, units, histories[:, :, None])
    return units, histories, grams


def with_added_runs(
    base: Method,
    inputs: DesignInputs,
    params: Float[np.ndarray, "m d"],
    forcing: Float[np.ndarray, "m N k"],
    residuals: Float[np.ndarray, "m N p"],
) -> WithAddedRuns:
    from .._statistics import dual_weights  # SciPy is slow to import, and a call needs none

    units, histories, grams = _coupled(inputs, params, forcing)
    grams = np.asarray(grams) + _NUGGET * np.eye(len(params))
    by_step = np.moveaxis(residuals, 0, 1)
    present = ~np.isnan(by_step)
    covectors = np.stack(
        [dual_weights(*each) for each in zip(grams, by_step, present, strict=True)]
    )
    return WithAddedRuns(base, units, histories, *jax.device_put((covectors, present)))
