"""Conditioning in O(N): a Kalman filter over the stacked replicas, and its backward pass.

Stacked vectors are ordered (state, run), so that the block-diagonal F and Hb act as a few
elementwise products along the runs. Long records go segment by segment, from checkpoints.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, PyTree

from .._algebra import einsum, matmul, small_matmul, warp
from .._interface import DesignInputs, forcing_kernel
from .._priors import AbstractPrior, Coupling, correlations
from .planning import each_forcing
from .step import Covectors, StepPlan, dense_steps

SEGMENT_BYTES = 2**29


class Noise(eqx.Module):
    """The random part of the model.

    Attributes:
        coupling: K, between parameters that are warped by `warping`, then combined by `mixing`.
        matrix: C.
        output_coupling, output_variance: a term at the output, white in time.
        sharpness: how fast the coupling falls between unlike forcings.
        nugget: the share of each design run's noise that is its own.
        floor: a variance at each output, for steps that the states cannot reach.
    """

    coupling: Coupling
    warping: Float[Array, " d"]
    mixing: Float[Array, "d d"]
    matrix: Float[Array, "m r"]
    output_coupling: Coupling | None
    output_variance: Float[Array, " p"]
    sharpness: Float[Array, ""]
    nugget: Float[Array, ""]
    floor: Float[Array, " p"]

    def towards(self, inputs: DesignInputs, forcing: Float[Array, "N k"]) -> Float[Array, "N #n"]:
        """The coupling between a query's forcing and the design's."""
        return forcing_kernel(inputs.history(forcing)[:, None], inputs.histories(), self.sharpness)

    def between(
        self, inputs: DesignInputs, left: Float[Array, "a d"], right: Float[Array, "b d"]
    ) -> tuple[Float[Array, "a b"], Float[Array, "a b"]]:
        """The couplings through the states and at the output."""
        place = jax.vmap(lambda row: matmul(warp(inputs.unit(row), self.warping), self.mixing))
        left, right = place(left), place(right)
        states = correlations(self.coupling, left, right)
        if self.output_coupling is None:
            return states, jnp.zeros_like(states)
        return states, correlations(self.output_coupling, left, right)


class ReplicaStep(NamedTuple):
    """One step of all replicas."""

    transition: Float[Array, "m m n"]
    push: Float[Array, "m 1 n"]
    loading: Float[Array, "m n columns"]  # L, with g_ab = K_ab L_a L_b'
    readout: Float[Array, "p m n"]
    baseline: Float[Array, "p 1 n"]


class Gain(NamedTuple):
    root: Float[Array, "pn pn"]  # R
    weights: Float[Array, "pn mn"]  # W
    innovation: Float[Array, " pn"]  # e


class FilterSeries(NamedTuple):
    """What changes from step to step, time first."""

    schedule: PyTree
    steps: Float[Array, " N"]
    history: Float[Array, "N n features"] | None
    outputs: Float[Array, "N p n"]
    present: Bool[Array, "N p n"]


def rows_of(
    prior: AbstractPrior,
    plan: StepPlan,
    noise: Noise,
    params: Float[Array, "n d"],
    schedule: PyTree,
    steps: Float[Array, " N"],
    spare: bool = False,
) -> ReplicaStep:
    one = partial(dense_steps, prior, plan, steps=steps, spare=spare)
    (transition, push, nodes), readout, baseline = jax.vmap(one, (0, 1))(params, schedule)
    loading = einsum("nijqt,jr->tinqr", nodes, noise.matrix)
    parts = [jnp.moveaxis(part, (0, 3), (3, 0)) for part in (transition, push, readout, baseline)]
    row = ReplicaStep(
        parts[0], parts[1], loading.reshape(*loading.shape[:3], -1), parts[2], parts[3]
    )
    return jax.tree.map(lambda part: jnp.broadcast_to(part, (len(steps), *part.shape[1:])), row)


def left(blocks: Float[Array, "i j n"], matrix: Float[Array, "jn c"]) -> Float[Array, "in c"]:
    """blockdiag(blocks) @ matrix."""
    columns = matrix.shape[1]
    parts = matrix.reshape(blocks.shape[1], 1, blocks.shape[2], columns)
    return small_matmul(blocks[..., None], parts).reshape(-1, columns)


def right(matrix: Float[Array, "c jn"], blocks: Float[Array, "i j n"]) -> Float[Array, "c in"]:
    """matrix @ blockdiag(blocks)'."""
    parts = matrix.reshape(len(matrix), *blocks.shape[1:])
    return small_matmul(parts, flip(blocks)).reshape(len(matrix), -1)


def flip(blocks: Float[Array, "i j n"]) -> Float[Array, "j i n"]:
    return jnp.swapaxes(blocks, 0, 1)


def noise_between(
    a: Float[Array, "m a columns"], b: Float[Array, "m b columns"], coupling: Float[Array, "a b"]
) -> Float[Array, "ma mb"]:
    """The blocks g_ab, stacked."""
    products = einsum("iac,jbc->iajb", a, b) * coupling[None, :, None, :]
    return products.reshape(a.shape[0] * a.shape[1], -1)


class Stack:
    """The design's replicas as one linear system, inside a traced function."""

    def __init__(
        self,
        prior: AbstractPrior,
        plan: StepPlan,
        noise: Noise,
        inputs: DesignInputs,
        outputs: Float[Array, "n N p"],
    ) -> None:
        self.prior, self.plan, self.noise, self.inputs = prior, plan, noise, inputs
        params, forcing = inputs.params, each_forcing(inputs)
        own = noise.nugget * jnp.eye(len(params))
        self.coupling, self.output_coupling = (
            k + own for k in noise.between(inputs, params, params)
        )
        start = jax.vmap(prior._start, out_axes=1)(params).reshape(-1, 1)
        self.start = (start, jnp.zeros((len(start), len(start))))
        self.length = len(inputs.steps)
        self.segments = segment_count(plan, *outputs.shape)
        outputs = jnp.moveaxis(outputs, 0, 2)
        series = FilterSeries(
            jax.vmap(prior._schedule, (0, 0, None), 1)(params, forcing, inputs.steps),
            inputs.steps,
            inputs.histories() if inputs.by_run else None,
            jnp.nan_to_num(outputs),
            ~jnp.isnan(outputs),
        )
        real = self.cut(jnp.ones(self.length, bool), "constant")[..., None, None]
        self.series = self.cut(series)
        self.series = self.series._replace(present=self.series.present & real)

    def cut(self, tree: PyTree, mode: str = "edge") -> PyTree:
        """Time first becomes (segment, step); the last step repeats to fill the last segment."""
        spare = -self.length % self.segments

        def one(series: Array) -> Array:
            series = jnp.pad(series, [(0, spare)] + [(0, 0)] * (series.ndim - 1), mode)
            return series.reshape(self.segments, len(series) // self.segments, *series.shape[1:])

        return jax.tree.map(one, tree)

    def join(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: self.length], tree)

    def rows(self, series: FilterSeries) -> ReplicaStep:
        params = self.inputs.params
        return rows_of(self.prior, self.plan, self.noise, params, series.schedule, series.steps)

    def forward(
        self, state: tuple[Array, Array], row: ReplicaStep, now: FilterSeries
    ) -> tuple[Any, Gain]:
        mean, covariance = state
        alike = 1.0
        if now.history is not None:
            alike = forcing_kernel(now.history[:, None], now.history[None], self.noise.sharpness)
        mean = left(row.transition, mean) + row.push.reshape(-1, 1)
        covariance = right(left(row.transition, covariance), row.transition)
        covariance += noise_between(row.loading, row.loading, self.coupling * alike)

        readout, present = row.readout * now.present[:, None], now.present.ravel()
        cross = left(readout, covariance)
        direct = jnp.kron(jnp.diag(self.noise.output_variance), self.output_coupling * alike)
        spread = right(cross, readout) + direct * jnp.outer(present, present)
        floor = jnp.where(now.present, self.noise.floor[:, None], 1).ravel()
        root = jnp.linalg.cholesky(spread + jnp.diag(floor + self.noise.nugget * jnp.diag(spread)))
        residual = ((now.outputs - row.baseline[:, 0]) * now.present).reshape(-1, 1)
        weights = solve_triangular(root, cross, lower=True)
        innovation = solve_triangular(root, residual - left(readout, mean), lower=True)
        state = mean + matmul(weights.T, innovation), covariance - matmul(weights.T, weights)
        return state, Gain(root, weights, innovation[:, 0])

    def filter(
        self, state: Any, series: FilterSeries, keep: Callable[[Gain], Any]
    ) -> tuple[Any, Any]:
        """Go through one segment; returns the last state and `keep` of each step's gain."""

        def step(state: Any, item: tuple[ReplicaStep, FilterSeries]) -> tuple[Any, Any]:
            state, gain = self.forward(state, *item)
            return state, keep(gain)

        return jax.lax.scan(
            jax.checkpoint(step, prevent_cse=False), state, (self.rows(series), series)
        )

    def checkpoints(self) -> PyTree:
        """The filter's state at the start of each segment."""
        if self.segments == 1:
            return jax.tree.map(lambda part: part[None], self.start)

        def segment(state: Any, series: FilterSeries) -> tuple[Any, Any]:
            return self.filter(state, series, lambda _: None)[0], state

        return jax.lax.scan(segment, self.start, self.series)[1]


def segment_count(plan: StepPlan, runs: int, steps: int, outputs: int) -> int:
    states = len(plan.balance)
    stacked = runs * max(states, outputs)
    per_step = 8 * (5 * stacked**2 + 30 * runs * states**2 * (plan.rule.nodes + 1))
    if per_step * steps <= SEGMENT_BYTES:
        return 1
    return min(math.ceil(per_step * steps / SEGMENT_BYTES), 2 * math.isqrt(steps))


def likelihood_terms(stack: Stack) -> tuple[Array, Array, Array]:
    """Half the log determinant of Sigma, the squared innovations, and the number of values."""

    def terms(gain: Gain) -> Array:
        return jnp.stack([jnp.log(jnp.diag(gain.root)).sum(), jnp.sum(gain.innovation**2)])

    def segment(state: Any, series: FilterSeries) -> tuple[Any, Array]:
        return stack.filter(state, series, terms)

    body = segment if stack.segments == 1 else jax.checkpoint(segment)
    half_logdet, squares = jax.lax.scan(body, stack.start, stack.series)[1].sum(axis=(0, 1))
    return half_logdet, squares, stack.series.present.sum()


def covectors(stack: Stack) -> tuple[Covectors, Float[Array, "p n N"], Float[Array, ""]]:
    """The paper's z', its Sigma^-1 (y - z), and the log-likelihood."""
    states, matrix = len(stack.noise.matrix), stack.noise.matrix

    def backward(later: Array, item: tuple[ReplicaStep, FilterSeries, Gain]) -> tuple[Array, Any]:
        row, now, gain = item
        target = gain.innovation[:, None] - matmul(gain.weights, later)
        alpha = solve_triangular(gain.root, target, lower=True, trans=1)
        covector = later + left(flip(row.readout * now.present[:, None]), alpha)
        terms = -jnp.log(jnp.diag(gain.root)).sum() - jnp.sum(gain.innovation**2) / 2
        kept = covector.reshape(states, -1), alpha.reshape(now.present.shape), terms
        return left(flip(row.transition), covector), kept

    def by_node(loading: Array) -> Array:
        return loading.reshape(*loading.shape[:-1], -1, matrix.shape[1])

    def segment(later: Array, item: tuple[Any, FilterSeries]) -> tuple[Array, Any]:
        rows, gains = stack.rows(item[1]), stack.filter(*item, lambda gain: gain)[1]
        later, (values, *rest) = jax.lax.scan(backward, later, (rows, item[1], gains), reverse=True)
        if stack.plan.steady:
            return later, (values[:, None], *rest)
        projected = jnp.sum(by_node(rows.loading) * values[..., None, None], axis=1)
        return later, (einsum("jr,tnqr->tqjn", matrix, projected), *rest)

    items = (stack.checkpoints(), stack.series)
    values, alphas, terms = stack.join(
        jax.lax.scan(segment, jnp.zeros_like(stack.start[0]), items, reverse=True)[1]
    )
    nodes = None
    if stack.plan.steady:
        first = stack.rows(jax.tree.map(lambda series: series[0, :1], stack.series))
        nodes = einsum("jr,knqr->jqkn", matrix, by_node(first.loading[0]))
    likelihood = terms.sum() - stack.series.present.sum() * math.log(2 * math.pi) / 2
    return Covectors(jnp.moveaxis(values, 0, 3), nodes), jnp.moveaxis(alphas, 0, 2), likelihood
