"""The query's variance and covariance given the design, in O(N) passes over the filter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PyTree

from .._algebra import einsum, matmul
from .beyond import over_design, past_design
from .filter import (
    FilterSeries,
    Gain,
    ReplicaStep,
    Stack,
    flip,
    left,
    noise_between,
    right,
    rows_of,
)


class VarianceTable(NamedTuple):
    """What one step of a query's variance needs of the design."""

    row: ReplicaStep
    whiten: Float[Array, "pn pn"]  # R^-1, with zero columns for missing outputs
    weights: Float[Array, "pn mn"]  # W
    future: Float[Array, "mn mn"]  # M


def _tables(
    stack: Stack, state: Any, series: FilterSeries, future: Array
) -> tuple[Array, VarianceTable]:
    """The tables of one segment, and M just before it."""

    def backward(
        future: Array, item: tuple[ReplicaStep, FilterSeries, Gain]
    ) -> tuple[Array, VarianceTable]:
        row, now, gain = item
        whiten = solve_triangular(gain.root, jnp.diag(1.0 * now.present.ravel()), lower=True)
        direct = right(whiten, flip(row.readout))  # D
        # D'D + J'MJ with J = I - W'D, without a product of two square matrices.
        pushed = matmul(gain.weights, future)
        inner = jnp.eye(len(whiten)) + matmul(pushed, gain.weights.T)
        half = matmul(direct.T, matmul(inner, direct) / 2 - pushed)
        back = flip(row.transition)
        earlier = right(left(back, (future + future.T) / 2 + half + half.T), back)
        return earlier, VarianceTable(row, whiten, gain.weights, future)

    gains = stack.filter(state, series, lambda gain: gain)[1]
    return jax.lax.scan(backward, future, (stack.rows(series), series, gains), reverse=True)


def whole_tables(stack: Stack) -> VarianceTable:
    """The tables of a record that is one segment long."""
    series = jax.tree.map(lambda part: part[0], stack.series)
    return _tables(stack, stack.start, series, stack.start[1])[1]


def _sweep(
    stack: Stack, tables: VarianceTable | None, step: Callable[..., Any], carry: Any, items: PyTree
) -> PyTree:
    """Scan `step(carry, (table, item))` forward over the record."""
    if stack.segments == 1:
        return jax.lax.scan(step, carry, (tables or whole_tables(stack), items))[1]
    starts = stack.checkpoints()

    def backward(future: Array, segment: tuple[Any, FilterSeries]) -> tuple[Array, Array]:
        return _tables(stack, *segment, future)[0], future

    def forward(carry: Any, segment: tuple[Any, ...]) -> tuple[Any, Any]:
        return jax.lax.scan(step, carry, (_tables(stack, *segment[:3])[1], segment[3]))

    ends = jax.lax.scan(backward, stack.start[1], (starts, stack.series), reverse=True)[1]
    segments = (starts, stack.series, ends, stack.cut(items))
    return stack.join(jax.lax.scan(jax.checkpoint(forward), carry, segments)[1])


class _Query(NamedTuple):
    row: ReplicaStep
    coupling: Float[Array, "1 n"]
    output_coupling: Float[Array, "1 n"]


class _Moments(NamedTuple):
    """The query's outputs at one step, given the design up to that step."""

    innovations: Float[Array, "p pn"]  # their covariance with the step's innovations
    design: Float[Array, "p mn"]  # ... with the design's states
    state: Float[Array, "p m"]  # ... with the query's state
    smoothed: Float[Array, "p mn"]  # `design` times M
    covariance: Float[Array, "p p"]  # given the whole design


def _query(stack: Stack, params: Array, forcing: Array | None) -> _Query:
    inputs = stack.inputs
    alike = jnp.ones((len(inputs.steps), 1, 1))
    if forcing is None:
        forcing = inputs.forcing
    else:
        alike = stack.noise.towards(inputs, forcing)[:, None]
    schedule = stack.prior._schedule(params, forcing, inputs.steps)
    schedule = jax.tree.map(lambda series: series[:, None], schedule)
    row = rows_of(stack.prior, stack.plan, stack.noise, params[None], schedule, inputs.steps, True)
    couplings = stack.noise.between(inputs, params[None], inputs.params)
    return _Query(row, *(alike * coupling[None] for coupling in couplings))


def _propagated(own: Float[Array, "m m"], row: ReplicaStep) -> Float[Array, "m m"]:
    transition, loading = row.transition[..., 0], row.loading[:, 0]
    return einsum("ij,jk,lk->il", transition, own, transition) + matmul(loading, loading.T)


def _advance(
    stack: Stack, carry: tuple[Array, Array], table: VarianceTable, query: _Query
) -> tuple[tuple[Array, Array], Float[Array, "m pn"], _Moments]:
    own, cross = carry  # V and X
    transition, readout = query.row.transition[..., 0], query.row.readout[..., 0]
    loading, direct = query.row.loading, jnp.diag(stack.noise.output_variance)
    own = _propagated(own, query.row)
    cross = right(matmul(transition, cross), table.row.transition)
    cross += noise_between(loading, table.row.loading, query.coupling)

    gain = matmul(right(cross, table.row.readout), table.whiten.T)  # B
    seen = matmul(readout, gain) + matmul(jnp.kron(direct, query.output_coupling), table.whiten.T)
    design = matmul(readout, cross) - matmul(seen, table.weights)
    state = matmul(readout, own)
    smoothed = matmul(design, table.future)
    covariance = (
        matmul(state, readout.T) + direct - matmul(seen, seen.T) - matmul(smoothed, design.T)
    )
    carry = own - matmul(gain, gain.T), cross - matmul(gain, table.weights)
    return carry, gain, _Moments(seen, design, state - matmul(seen, gain.T), smoothed, covariance)


def _unconditioned(stack: Stack) -> tuple[Array, Array]:
    states = len(stack.noise.matrix)
    return jnp.zeros((states, states)), jnp.zeros((states, len(stack.start[0])))


def query_variance(
    stack: Stack, tables: VarianceTable | None, params: Array, forcing: Array | None
) -> Float[Array, "N p"]:
    def step(carry: Any, item: tuple[VarianceTable, _Query]) -> tuple[Any, tuple[Array, Array]]:
        carry, _, moments = _advance(stack, carry, *item)
        return carry, (jnp.diag(moments.covariance), carry[0])

    def later(own: Array, row: ReplicaStep, _: Array) -> tuple[Array, Array]:
        own, readout = _propagated(own, row), row.readout[..., 0]
        return own, einsum("pi,ij,pj->p", readout, own, readout) + stack.noise.output_variance

    query = _query(stack, params, over_design(stack.inputs, forcing))
    found, states = _sweep(stack, tables, step, _unconditioned(stack), query)
    if forcing is not None and len(forcing) > stack.length:
        system = stack.prior, stack.plan, stack.noise, stack.inputs
        found = jnp.concatenate([found, past_design(*system, params, forcing, later, states[-1])])
    return jnp.maximum(found if forcing is None else found[: len(forcing)], 0)


def query_covariance(stack: Stack, params: Array, forcing: Array | None) -> Float[Array, "Np Np"]:
    """Carries every earlier output along, so it takes time quadratic in the steps."""
    outputs = len(stack.noise.floor)
    side = stack.length * outputs

    def step(carry: Any, item: tuple[VarianceTable, tuple[_Query, Array]]) -> tuple[Any, Array]:
        (table, (query, place)), (filtered, state, design) = item, carry
        filtered, gain, now = _advance(stack, filtered, table, query)
        state = matmul(state, query.row.transition[..., 0].T)
        design = right(design, table.row.transition)
        seen = matmul(right(design, table.row.readout), table.whiten.T)
        design -= matmul(seen, table.weights)
        column = matmul(state, query.row.readout[..., 0].T) - matmul(seen, now.innovations.T)
        column -= matmul(design, now.smoothed.T)
        state -= matmul(seen, gain.T)

        def put(matrix: Array, rows: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(matrix, rows, place, 0)

        carry = filtered, put(state, now.state), put(design, now.design)
        return carry, put(column, now.covariance / 2).T

    start = _unconditioned(stack)
    carry = start, *(jnp.zeros((side, part.shape[1])) for part in start)
    items = _query(stack, params, forcing), jnp.arange(0, side, outputs)
    lower = _sweep(stack, None, step, carry, items).reshape(side, side)
    return lower + lower.T
