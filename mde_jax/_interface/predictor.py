"""A method with its uncertainty and limits, as pure functions with outputs `(T, p)`."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .correlation import Correlation
from .inputs import DesignInputs
from .limits import Limits, limited
from .method import Carry, Method, advance_method, start_method


class Query(NamedTuple):
    """A `forcing` of None is the design's. `tables` are the paper's variance tables, if ready."""

    params: Float[Array, " d"]
    forcing: Float[Array, "T k"] | None
    tables: PyTree = None


class Uncertainty(eqx.Module):
    """How the error of a predictor's mean is distributed."""

    @abc.abstractmethod
    def predict(self, predictor: "Predictor", query: Query) -> tuple[Array, Array]:
        """The mean, and the predictive standard deviation."""

    @abc.abstractmethod
    def sample(self, predictor: "Predictor", query: Query, key: PRNGKeyArray) -> Array: ...

    @abc.abstractmethod
    def covariance(self, predictor: "Predictor", query: Query) -> Float[Array, "Tp Tp"]: ...

    @abc.abstractmethod
    def correlation_over(self, length: int) -> Correlation | None:
        """Of the errors over so many steps, if cross-validation has measured it."""


class State(NamedTuple):
    """All that a run carries from one `step` to the next. Its shapes never change."""

    carry: Carry
    record: Array | None  # see `Limits`


class Predictor(eqx.Module):
    """All of an emulator that is compiled."""

    inputs: DesignInputs
    method: Method
    uncertainty: Uncertainty
    limits: Limits | None = None

    def mean(self, params: Array, forcing: Array | None) -> Float[Array, "T p"]:
        return limited(self.limits, self.method.mean(self.inputs, params, forcing), forcing)

    def predict(
        self, params: Array, forcing: Array | None, tables: PyTree = None
    ) -> tuple[Array, Array]:
        return self.uncertainty.predict(self, Query(params, forcing, tables))

    def sample(
        self, params: Array, forcing: Array | None, tables: PyTree, key: PRNGKeyArray
    ) -> Float[Array, "T p"]:
        return self.uncertainty.sample(self, Query(params, forcing, tables), key)

    def covariance(self, params: Array, forcing: Array | None) -> Float[Array, "Tp Tp"]:
        return self.uncertainty.covariance(self, Query(params, forcing))

    def start(self, params: Array, forcing: Array | None) -> State:
        carry = start_method(self.method, self.inputs, params, forcing, as_designed=False)
        return State(carry, None if self.limits is None else self.limits.start())

    def step(self, state: State, params: Array, row: Array) -> tuple[State, Float[Array, "*p"]]:
        carry, record = state
        index = carry.count + jnp.arange(1)
        carry, trace = advance_method(self.method, self.inputs, carry, params, row[None], index)
        outputs = trace.mean
        if self.limits is not None and record is not None:
            record, outputs = self.limits(outputs, record, as_designed=False)
        return State(carry, record), outputs[0, 0] if self.inputs.flat else outputs[0]

    def extrapolation(self, forcing: Float[Array, "count T k"]) -> tuple[Array, Array]:
        """For each forcing and column, the largest extrapolation distance, and its step."""
        distance = jax.lax.map(self.inputs.extrapolation, forcing)
        return distance.max(axis=1), distance.argmax(axis=1)
