"""Some of an emulator's outputs alone."""

from dataclasses import replace
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._blend import Blend, WithAddedRuns
from .._interface import (
    Chunk,
    Correlation,
    DesignInputs,
    Limits,
    Method,
    Predictor,
    Query,
    Trace,
    Uncertainty,
)
from .._output_gp import DistilledGP
from .._recurrent import Recurrent
from .._surrogates import Surrogate
from .mixture import KernelMixture
from .read_out import FieldBlend, ReadOut, sliced


@final
class Selection(Method):
    """For outputs that share their states, so that the others cannot be cut out.

    Attributes:
        surrogate: of these `columns` under the design's forcing, if `whole` has one.
    """

    whole: Method
    surrogate: Surrogate | None
    columns: tuple[int, ...] = eqx.field(static=True)

    @property
    def length_refusal(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.whole.length_refusal

    @property
    def chunk_length(self) -> int:
        return self.whole.chunk_length

    def picked(self, series: Any) -> Any:
        return series[..., np.array(self.columns)] if jnp.ndim(series) else series

    def start(
        self, inputs: DesignInputs, params: Array, forcing: Array | None, as_designed: bool
    ) -> PyTree:
        return self.whole.start(inputs, params, forcing, as_designed)

    def advance(self, inputs: DesignInputs, state: PyTree, chunk: Chunk) -> tuple[PyTree, Trace]:
        state, trace = self.whole.advance(inputs, state, chunk)
        return state, Trace(*(self.picked(jnp.broadcast_to(x, trace.mean.shape)) for x in trace))

    def mean(self, inputs: DesignInputs, params: Array, forcing: Array | None) -> Array:
        if forcing is None and self.surrogate is not None:
            return self.surrogate(inputs.unit(params))
        return self.picked(self.whole.mean(inputs, params, forcing))


@final
class SelectionUncertainty(Uncertainty):
    """That of a `Selection`, from the `whole` emulator's, which had these `limits`."""

    whole: Uncertainty
    limits: Limits | None
    columns: tuple[int, ...] = eqx.field(static=True)

    def _whole_of(self, predictor: Predictor) -> Predictor:
        assert isinstance(predictor.method, Selection)
        return Predictor(predictor.inputs, predictor.method.whole, self.whole, self.limits)

    def predict(self, predictor: Predictor, query: Query) -> tuple[Array, Array]:
        mean, std = self._whole_of(predictor).predict(*query)
        return mean[:, np.array(self.columns)], std[:, np.array(self.columns)]

    def sample(self, predictor: Predictor, query: Query, key: PRNGKeyArray) -> Array:
        return self._whole_of(predictor).sample(*query, key)[:, np.array(self.columns)]

    def covariance(self, predictor: Predictor, query: Query) -> Float[Array, "Tp Tp"]:
        steps = len(predictor.inputs.steps if query.forcing is None else query.forcing)
        matrix = self._whole_of(predictor).covariance(*query[:2])
        kept = np.arange(len(matrix)).reshape(steps, -1)[:, np.array(self.columns)].ravel()
        return matrix[np.ix_(kept, kept)]

    def correlation_over(self, length: int) -> Correlation | None:
        if (whole := self.whole.correlation_over(length)) is None:
            return None
        kept = np.array(self.columns)
        return Correlation(whole.loadings[:, kept], whole.remainder[:, kept], whole.memory[kept])


def unselected(uncertainty: Uncertainty) -> Uncertainty:
    return uncertainty.whole if isinstance(uncertainty, SelectionUncertainty) else uncertainty


def _surrogate(method: Method) -> Surrogate | None:
    """The one that gives all of the mean under the design's forcing, if any does."""
    if isinstance(method, Blend) and isinstance(method.mechanism, Recurrent):
        method = method.processes
    return method.surrogate if isinstance(method, DistilledGP) else None


def _cut(method: Method, columns: np.ndarray) -> Method | None:
    """A field without its other outputs; None for another kind of emulator."""
    if isinstance(method, KernelMixture | ReadOut | FieldBlend):
        return method.selected(columns)
    if isinstance(method, WithAddedRuns) and (base := _cut(method.base, columns)) is not None:
        return replace(sliced(method, columns, "covectors", "present"), base=base)
    return None


def _limits(limits: Limits | None, columns: np.ndarray) -> Limits | None:
    if limits is None:
        return None
    signs = {x: tuple(getattr(limits, x)[k] for k in columns) for x in ("directions", "lasting")}
    own: Limits = replace(sliced(limits, columns, "lower", "upper", "softness"), **signs)
    is_open = np.isinf(np.array([own.lower, own.upper])).all()
    return None if is_open and not any(own.directions) else own


def selected(predictor: Predictor, columns: np.ndarray, flat: bool) -> Predictor:
    """With `flat`, the one output has no axis."""
    method, uncertainty, limits = predictor.method, predictor.uncertainty, predictor.limits
    inputs, own = replace(predictor.inputs, flat=flat), _limits(limits, columns)
    if (cut := _cut(method, columns)) is not None:
        return Predictor(inputs, cut, uncertainty.selected(columns), own)  # pyright: ignore[reportAttributeAccessIssue]
    if isinstance(method, Selection) and isinstance(uncertainty, SelectionUncertainty):
        columns = np.array(method.columns)[columns]
        method, uncertainty, limits = method.whole, uncertainty.whole, uncertainty.limits
    kept, surrogate = tuple(columns.tolist()), _surrogate(method)
    surrogate = None if surrogate is None else sliced(surrogate, columns, "components")
    parts = Selection(method, surrogate, kept), SelectionUncertainty(uncertainty, limits, kept)
    return Predictor(inputs, *parts, own)
