"""The interface that the three emulators and their blends share, and a run through it."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._algebra import in_chunks
from .inputs import DesignInputs, compressed

Part = TypeVar("Part")
Whole = TypeVar("Whole")


class Chunk(NamedTuple):
    """Some steps of a query.

    Attributes:
        index: their numbers, or None for all of the design's steps, which spares picking.
        places: their numbers in either case.
        recent: the forcing free of units, and its running means.
        history: those means as the forcing kernel compares them.
    """

    params: Float[Array, " d"]
    forcing: Float[Array, "T k"]
    steps: Float[Array, " T"]
    index: Int[Array, " T"] | None
    places: Int[Array, " T"]
    recent: Float[Array, "T features"]
    history: Float[Array, "T 1 means"]


class Trace(NamedTuple):
    """Series over some steps, each `(T, p)` or one number for all.

    Attributes:
        spread: the standard deviation between the members of an ensemble.
        unexplained: the share of the predictive variance that added runs leave.
    """

    mean: Float[Array, "T p"]
    spread: Any = 0.0
    unexplained: Any = 1.0


class Method(eqx.Module):
    """A way to emulate. A `forcing` of None is the one that the design's runs share.

    Attributes:
        length_refusal: why it takes no forcing of another length than the design's, if so.
    """

    length_refusal: ClassVar[str] = ""

    @property
    @abc.abstractmethod
    def chunk_length(self) -> int:
        """The most steps to work out at once."""

    @abc.abstractmethod
    def start(
        self, inputs: DesignInputs, params: Array, forcing: Array | None, as_designed: bool
    ) -> PyTree:
        """The state before the first step. Here `forcing` is None if it is not known yet."""

    @abc.abstractmethod
    def advance(self, inputs: DesignInputs, state: PyTree, chunk: Chunk) -> tuple[PyTree, Trace]:
        """The state after `chunk`, and the outputs over it."""

    def mean(self, inputs: DesignInputs, params: Array, forcing: Array | None) -> Array:
        return run_method(self, inputs, params, forcing).mean

    def posterior_std(
        self, inputs: DesignInputs, params: Array, forcing: Array | None, tables: PyTree
    ) -> Any:
        """What its Gaussian processes expect of their own error, before any calibration."""
        return 0.0

    def member_spread(self, inputs: DesignInputs, params: Array) -> Any:
        """The standard deviation between the members of its average, under the design's forcing."""
        return 0.0


class Carry(NamedTuple):
    """What goes from one chunk to the next."""

    count: Int[Array, ""]  # of the steps taken
    means: Array  # of the forcing
    state: PyTree


def start_method(
    method: Method, inputs: DesignInputs, params: Array, forcing: Array | None, as_designed: bool
) -> Carry:
    state = method.start(inputs, params, forcing, as_designed)
    return Carry(jnp.zeros((), jnp.int32), inputs.at_rest(), state)


def advance_method(
    method: Method,
    inputs: DesignInputs,
    carry: Carry,
    params: Array,
    forcing: Float[Array, "T k"],
    index: Array | None,
) -> tuple[Carry, Trace]:
    places = jnp.arange(len(forcing)) if index is None else index
    recent = inputs.recent(forcing, carry.means, places)
    means = recent[:, forcing.shape[1] :]
    steps = inputs.at(inputs.steps, index)
    chunk = Chunk(params, forcing, steps, index, places, recent, compressed(means[:, None]))
    state, trace = method.advance(inputs, carry.state, chunk)
    whole = Trace(*(jnp.broadcast_to(part, trace.mean.shape) for part in trace))
    return Carry(carry.count + len(forcing), means[-1], state), whole


def run_method(method: Method, inputs: DesignInputs, params: Array, forcing: Array | None) -> Trace:
    """A short record is one chunk, and a long one a scan over many."""
    rows = inputs.forcing if forcing is None else forcing
    carry = start_method(method, inputs, params, rows, as_designed=forcing is None)
    if len(rows) == len(inputs.steps) <= method.chunk_length:
        return advance_method(method, inputs, carry, params, rows, None)[1]

    def advance(carry: Carry, items: tuple[Array, Array]) -> tuple[Carry, Trace]:
        return advance_method(method, inputs, carry, params, *items)

    return in_chunks(advance, carry, (rows, jnp.arange(len(rows))), method.chunk_length)


def part_of(method: Method, kind: type[Part]) -> Part | None:
    """`method` or the part of it that is of this `kind`, if any is."""
    nodes = jax.tree.leaves(method, is_leaf=lambda node: isinstance(node, kind))
    return next((node for node in nodes if isinstance(node, kind)), None)


def with_part(whole: Whole, kind: type[Part], change: Callable[[Part], Any]) -> Whole:
    """`whole`, with `change` made to each part of this `kind`."""
    return jax.tree.map(
        lambda node: change(node) if isinstance(node, kind) else node,
        whole,
        is_leaf=lambda node: isinstance(node, kind),
    )
