"""The paper's emulator: a given prior, whose noise is conditioned on the runs."""

from typing import Any, final

from jaxtyping import Array, Float, PyTree

from .._algebra import safe_sqrt
from .._interface import Chunk, DesignInputs, Method, Trace, forcing_kernel
from .._priors import AbstractPrior
from .conditioning import Conditioning
from .filter import Stack
from .step import Pull, StepPlan, advance_prior, start_prior
from .variance import query_variance


@final
class PriorMean(Method):
    """The prior as it runs by itself, before it has seen any run."""

    prior: AbstractPrior
    plan: StepPlan

    @property
    def chunk_length(self) -> int:
        return self.plan.chunk_length

    def start(
        self, inputs: DesignInputs, params: Array, forcing: Array | None, as_designed: bool
    ) -> PyTree:
        return start_prior(self.prior, params)

    def advance(
        self, inputs: DesignInputs, state: PyTree, chunk: Chunk, pull: Pull | None = None
    ) -> tuple[PyTree, Trace]:
        rows = chunk.forcing, chunk.steps, chunk.places
        state, outputs = advance_prior(self.prior, self.plan, chunk.params, state, *rows, pull)
        return state, Trace(outputs)


@final
class Mechanistic(Method):
    """`weight` scales what the `conditioning` adds to the prior: 1, unless it is in a blend."""

    system: PriorMean
    conditioning: Conditioning
    weight: Float[Array, ""]

    @property
    def chunk_length(self) -> int:
        return self.system.chunk_length

    def start(
        self, inputs: DesignInputs, params: Array, forcing: Array | None, as_designed: bool
    ) -> PyTree:
        histories = None if as_designed else inputs.histories()
        return self.system.start(inputs, params, forcing, as_designed), histories

    def advance(self, inputs: DesignInputs, state: PyTree, chunk: Chunk) -> tuple[PyTree, Trace]:
        own, histories = state
        alike = None
        if histories is not None:
            sharpness = self.conditioning.noise.sharpness
            alike = forcing_kernel(chunk.history, inputs.at(histories, chunk.index), sharpness)
        pull, direct = self.conditioning.pull(inputs, chunk.params, alike, chunk.index, self.weight)
        own, trace = self.system.advance(inputs, own, chunk, pull)
        return (own, histories), Trace(direct + trace.mean)

    def stack(self, inputs: DesignInputs) -> Stack:
        return self.conditioning.stack(self.system.prior, self.system.plan, inputs)

    def posterior_std(
        self, inputs: DesignInputs, params: Array, forcing: Array | None, tables: PyTree
    ) -> Any:
        return self.weight * safe_sqrt(query_variance(self.stack(inputs), tables, params, forcing))
