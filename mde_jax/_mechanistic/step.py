"""The emulation step: x* = h* x* + k* + sum over replicas of g_*a r_a, then the readout."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._algebra import (
    Entries,
    any_in_batch,
    einsum,
    entries,
    in_chunks,
    matmul,
    solve_affine,
    solve_entries,
    solve_matrix,
)
from .._priors import AbstractPrior, Step
from .discretise import Flow, Rule, flow, gauss

MOST_STATES_UNROLLED = 4
_SPARE_SQUARINGS, _SPARE_CHUNK = 32, 16
_MOST_COPIED = 1_000_000  # values, which stay in a cache

_Scaled = tuple[Entries, Entries, list[Entries]]  # A dt, b dt, and the pull at each node


class StepPlan(eqx.Module):
    """How a prior's steps are worked out, chosen from its structure and its rates.

    Attributes:
        rule: the quadrature of the noise.
        balance: a size for each state, which makes the norm of A free of units.
        reach: the largest norm of A dt that the plan is made for. Past it, a slower path
            takes over.
        steady: A and dt never change, so h and g are worked out once.
        degrees: of the plain Taylor series for h and for the push, where a small prior is
            mild enough for them.
    """

    rule: Rule
    balance: Float[Array, " m"]
    reach: float = eqx.field(static=True)
    steady: bool = eqx.field(static=True)
    degrees: tuple[int, int] | None = eqx.field(static=True)

    @property
    def chunk_length(self) -> int:
        """The most steps to work out at once; a gradient holds every node of each."""
        return 4096 if self.steady or self.degrees else 384


class Covectors(eqx.Module):
    """All that the mean needs of the design: w_q C C' exp(A_a' s_q) r_a at each node.

    `sqrt(w_q)` is left out, since the query's nodes carry it. A steady prior keeps the two
    factors apart: `values` is then r_a alone.
    """

    values: Float[Array, "q m n N"]
    nodes: Float[Array, "m q m n"] | None


class Pull(NamedTuple):
    """The design's covectors with the query's coupling, which is `weights` times `fading`."""

    covectors: Covectors
    weights: Float[Array, "n *N"]
    fading: Float[Array, " N"] | None

    def faded(self, series: Float[Array, "*rows N"]) -> Float[Array, "*rows N"]:
        return (
            series if self.fading is None else series * jnp.broadcast_to(self.fading, series.shape)
        )

    def summed(self, values: Float[Array, "*rows n N"]) -> Float[Array, "*rows N"]:
        if self.weights.ndim == 2:
            return einsum("nt,...nt->...t", self.weights, values)
        return self.faded(matmul(self.weights, values))

    def by_entry(self) -> list[Entries]:
        """The sum at each node. A product for each entry is fastest, but copies the covectors."""
        values = self.covectors.values
        if values.size <= _MOST_COPIED or self.weights.ndim == 2:
            return [[[self.summed(each)] for each in node] for node in values]
        weights = jnp.broadcast_to(self.weights, values.shape[:-1])
        summed = self.faded(einsum("qmn,qmnt->qmt", weights, values))
        return [[[each] for each in node] for node in summed]


def dense_steps(
    prior: AbstractPrior,
    plan: StepPlan,
    params: Float[Array, " d"],
    schedule: PyTree,
    steps: Float[Array, " N"],
    spare: bool = False,
) -> tuple[Flow, Float[Array, "p m N"], Float[Array, "p 1 N"]]:
    """The flow, readout and baseline of every step."""
    step = jax.vmap(lambda row: prior._step(params, row))(schedule)
    drift, source, readout, baseline = (entries.stack(part, steps) for part in step)
    if plan.steady:
        drift, steps = drift[..., :1], steps[:1]
    if plan.steady or not spare:
        return flow(drift, source, steps, plan.rule, spare * _SPARE_SQUARINGS), readout, baseline

    def some(_: None, rows: PyTree) -> tuple[None, Flow]:
        drift, source, steps = _rolled(rows, 0, -1)
        return None, _rolled(flow(drift, source, steps, plan.rule, _SPARE_SQUARINGS), -1, 0)

    # Every call reserves the memory of this path's gradient, though hardly any takes it.
    found = in_chunks(some, None, _rolled((drift, source, steps), -1, 0), _SPARE_CHUNK)
    return _rolled(found, 0, -1), readout, baseline


def _rolled(arrays: PyTree, axis: int, place: int) -> PyTree:
    return jax.tree.map(lambda array: jnp.moveaxis(array, axis, place), arrays)


def start_prior(prior: AbstractPrior, params: Float[Array, " d"]) -> tuple[Array, PyTree]:
    """The linear system's state, and what the prior itself carries."""
    return prior._start(params), prior._carried(params)


def advance_prior(
    prior: AbstractPrior,
    plan: StepPlan,
    params: Float[Array, " d"],
    state: tuple[Array, PyTree],
    forcing: Float[Array, "N k"],
    steps: Float[Array, " N"],
    index: Array,
    pull: Pull | None = None,
) -> tuple[tuple[Array, PyTree], Float[Array, "N p"]]:
    """The query's state after the steps `index`, and its outputs. With no `pull`, the prior's."""
    carried, schedule = prior._resume(params, state[1], forcing, steps, index)
    start, pulls = state[0][:, None], []
    if pull is not None and plan.degrees is not None:
        # Outside the branches below, or a gradient would keep copies of all covectors.
        pulls = pull.by_entry()

    def over_time(function: Callable[..., Any], *series: PyTree) -> Any:
        return jax.vmap(lambda row, *rest: function(prior._step(params, row), *rest))(
            schedule, *series
        )

    def read(states: Entries) -> tuple[Array, Array]:
        rows = over_time(
            lambda step, state: entries.plus(entries.times(step.readout, state), step.baseline),
            states,
        )
        return jnp.stack([cell[-1] for (cell,) in states]), entries.stack(rows, steps)[:, 0].T

    def general(spare: bool) -> tuple[Array, Array]:
        (transition, push, nodes), _, _ = dense_steps(prior, plan, params, schedule, steps, spare)
        if pull is not None:
            push = push + _pulled(nodes, pull, pulls)[:, None]
        transition = jnp.broadcast_to(transition, (len(start), len(start), len(steps)))
        if len(start) <= MOST_STATES_UNROLLED:
            return read(solve_entries(*map(entries.split, (transition, push, start))))
        states = solve_matrix(jnp.moveaxis(transition, 2, 0), jnp.moveaxis(push, 2, 0), start)
        return read(entries.split(jnp.moveaxis(states, 0, 2)))

    def usual() -> tuple[Array, Array]:
        if plan.degrees is None:
            return general(False)
        rows = over_time(_scaled, steps, pulls)
        series = _Series(*plan.degrees, plan.rule.order)
        return read(solve_affine(series.matrices, series.step, rows, entries.split(start)))

    norms = over_time(lambda step, width: _norm(step.drift, plan.balance) * width, steps)
    beyond = any_in_batch(jnp.max(norms) > plan.reach)
    last, outputs = jax.lax.cond(beyond, jax.checkpoint(lambda: general(True)), usual)
    return (last, carried), outputs


def _pulled(
    nodes: Float[Array, "m m q #N"], pull: Pull, pulls: list[Entries]
) -> Float[Array, "m N"]:
    values, design_nodes = pull.covectors.values, pull.covectors.nodes
    if design_nodes is None:
        summed = jnp.array(pulls)[:, :, 0] if pulls else pull.summed(values)
        return jnp.sum(nodes * jnp.swapaxes(summed, 0, 1)[None], axis=(1, 2))
    noise = einsum("ijq,jqkn->ikn", nodes[..., 0], design_nodes)
    if pull.weights.ndim == 2:
        return einsum("ikn,knt->it", noise, values[0] * pull.weights[None])
    return pull.faded(einsum("ikn,knt->it", noise * pull.weights[None, None], values[0]))


def _norm(drift: Entries, balance: Float[Array, " m"]) -> Float[Array, ""]:
    sizes = [[None if cell is None else jnp.abs(cell) for cell in row] for row in drift]
    rows = entries.times(sizes, entries.split(balance[:, None]))
    largest = jnp.zeros((), balance.dtype)
    for (row,), size in zip(rows, balance, strict=True):
        largest = largest if row is None else jnp.maximum(largest, row * (1 / size))
    return largest


def _scaled(step: Step, width: Float[Array, ""], pulls: list[Entries]) -> _Scaled:
    drift, source = entries.scaled(step.drift, width), entries.scaled(step.source, width)
    source = [[0 * width if cell is None else cell] for (cell,) in source]
    return drift, source, [entries.scaled(pull, jnp.sqrt(width)) for pull in pulls]


class _Series(NamedTuple):
    """Steps by Horner's scheme, entry by entry; the push needs no matrix at any node."""

    degree: int
    pull_degree: int
    order: int

    def step(self, rows: _Scaled, state: Entries | None) -> Entries:
        """From `state`, or from zero, which gives the push."""
        (drift, source, pulls), (places, weights) = rows, gauss(self.order)
        total: Entries = [[None] for _ in drift]
        for power in range(self.degree, -1, -1):
            factor = 1 / math.factorial(power)
            terms = [entries.times(drift, total), entries.scaled(source, factor / (power + 1))]
            if state is not None:
                terms.append(entries.scaled(state, factor))
            if power <= self.pull_degree:
                terms += [
                    entries.scaled(pull, weight**0.5 * place**power * factor)
                    for pull, place, weight in zip(pulls, places, weights, strict=False)
                ]
            total = entries.plus(*terms)
        return total

    def matrices(self, rows: _Scaled) -> tuple[Entries, Entries]:
        drift, ones = rows[0], jnp.ones_like(rows[1][0][0])
        transition: Entries = [[None] * len(drift) for _ in drift]
        for power in range(self.degree, -1, -1):
            identity = entries.diagonal(ones / math.factorial(power), len(drift))
            transition = entries.plus(entries.times(drift, transition), identity)
        return transition, self.step(rows, None)
