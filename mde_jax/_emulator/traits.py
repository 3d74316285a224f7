"""What the layers that question an emulator may know of its inside."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._interface import Correlation, DesignInputs, Limits, Method, limited
from .._support import Support
from . import query
from .compiled import is_traced
from .emulator import Emulator, HeldOut


class Traits(NamedTuple):
    dtype: Any
    by_run: bool  # the design's forcing differs by run
    forcing: Float[np.ndarray, "*n N k"]  # the design's, without a run axis unless `by_run`
    positive: bool
    limits: Float[Array, "2 p"] | None  # infinite at an open end
    correlation: Correlation | None  # of the errors over the design's steps; None after `condition`
    held_out: HeldOut | None
    support: Support


def traits(emulator: Emulator) -> Traits:
    runs, predictor = emulator.runs, emulator._predictor
    inputs, ends = predictor.inputs, predictor.limits
    forcing = np.zeros((len(runs.times), 0)) if runs.forcing is None else runs.forcing
    is_known = ends is not None and not is_traced(ends)
    return Traits(
        dtype=inputs.steps.dtype,
        by_run=inputs.by_run,
        forcing=forcing[0] if forcing.ndim > inputs.forcing.ndim else forcing,
        positive=ends is not None and is_known and bool((np.asarray(ends.lower) == 0).all()),
        limits=None if ends is None else jnp.stack([ends.lower, ends.upper]),
        correlation=error_correlation(emulator, len(runs.times)),
        held_out=emulator._held_out,
        support=emulator._support,
    )


class Mean(eqx.Module):
    """An emulator's mean, unchecked. It holds nothing that grows with each further run."""

    _inputs: DesignInputs
    _method: Method
    _limits: Limits | None

    @classmethod
    def of(cls, emulator: Emulator) -> "Mean":
        predictor = emulator._predictor
        return cls(predictor.inputs, predictor.method, predictor.limits)

    def __call__(self, params: Array, forcing: Array | None) -> Float[Array, "N p"]:
        return limited(self._limits, self._method.mean(self._inputs, params, forcing), forcing)


def error_correlation(emulator: Emulator, steps: int) -> Correlation | None:
    """Of the errors in time, under a forcing of so many steps. None after `condition`."""
    return emulator._predictor.uncertainty.correlation_over(steps)


def checked_forcing(emulator: Emulator, forcing: Any) -> Array | None:
    """`forcing` as the emulator takes it; None for the design's own."""
    return query.checked_forcing(emulator.runs, emulator._predictor, forcing)
