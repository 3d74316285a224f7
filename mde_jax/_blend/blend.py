"""Blends of the three emulators."""

from typing import Any, final

from jaxtyping import Array, Float, PyTree

from .._interface import Chunk, DesignInputs, Method, Trace, run_method
from .._mechanistic import Mechanistic, PriorMean
from .._output_gp import TimeIndexed
from .._recurrent import Recurrent


@final
class Blend(Method):
    """For runs under one forcing: `processes` that hold under it, and a `mechanism` for any other.

    What the processes add to the mechanism fades as a query's forcing leaves the design's.
    """

    mechanism: Mechanistic | PriorMean | Recurrent
    processes: TimeIndexed

    @property
    def chunk_length(self) -> int:
        return self.mechanism.chunk_length

    def _overlap(self) -> Any:
        """The share of the mechanism's own response that is in the processes' series already."""
        if isinstance(self.mechanism, Recurrent):
            return 1.0
        return self.processes.share(on_residuals=False)

    def _needs_mechanism(self) -> bool:
        """Under the design's forcing."""
        if isinstance(self.mechanism, PriorMean):
            return self.processes.share(on_residuals=True) is not None
        return isinstance(self.mechanism, Mechanistic)

    def start(
        self, inputs: DesignInputs, params: Array, forcing: Array | None, as_designed: bool
    ) -> PyTree:
        mechanism = self.mechanism
        added = self.processes.start(inputs, params, forcing, as_designed)
        if (overlap := self._overlap()) is not None:
            alone = mechanism.system if isinstance(mechanism, Mechanistic) else mechanism
            added = added._replace(series=added.series - overlap * alone.mean(inputs, params, None))
        return mechanism.start(inputs, params, forcing, as_designed), added

    def advance(self, inputs: DesignInputs, state: PyTree, chunk: Chunk) -> tuple[PyTree, Trace]:
        own, trace = self.mechanism.advance(inputs, state[0], chunk)
        added, correction = self.processes.advance(inputs, state[1], chunk)
        return (own, added), trace._replace(mean=trace.mean + correction.mean)

    def mean(self, inputs: DesignInputs, params: Array, forcing: Array | None) -> Array:
        if forcing is None and not self._needs_mechanism():
            return self.processes.mean(inputs, params, None)
        return run_method(self, inputs, params, forcing).mean

    def posterior_std(
        self, inputs: DesignInputs, params: Array, forcing: Array | None, tables: PyTree
    ) -> Float[Array, "N p"]:
        query = inputs, params, forcing, tables
        return self.mechanism.posterior_std(*query) + self.processes.posterior_std(*query)

    def member_spread(self, inputs: DesignInputs, params: Array) -> Any:
        # With a given prior the members are parts of the outputs, which cannot be compared.
        is_whole = isinstance(self.mechanism, Recurrent)
        return self.processes.member_spread(inputs, params) if is_whole else 0.0


@final
class Hybrid(Method):
    """For a given prior and forcing by run: its residuals, conditioned on and learnt.

    The `networks` have the weight that `mechanistic` leaves.
    """

    mechanistic: Mechanistic
    networks: Recurrent

    @property
    def chunk_length(self) -> int:
        return min(self.mechanistic.chunk_length, self.networks.chunk_length)

    def start(
        self, inputs: DesignInputs, params: Array, forcing: Array | None, as_designed: bool
    ) -> PyTree:
        query = inputs, params, forcing, as_designed
        return self.mechanistic.start(*query), self.networks.start(*query)

    def advance(self, inputs: DesignInputs, state: PyTree, chunk: Chunk) -> tuple[PyTree, Trace]:
        own, given = self.mechanistic.advance(inputs, state[0], chunk)
        stores, learnt = self.networks.advance(inputs, state[1], chunk)
        mean = given.mean + (1 - self.mechanistic.weight) * learnt.mean
        return (own, stores), learnt._replace(mean=mean)
