"""The recursion x[i] = h[i] x[i-1] + k[i], step by step or parallel in time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, PyTree

from . import entries
from .entries import Entries
from .products import small_matmul

# From this many series on, a GPU is kept busy by the batch alone. Not measured on a GPU.
_WIDE_BATCH = 4096

Apply = Callable[[PyTree, PyTree], PyTree]


def sequential(apply: Apply, transition: PyTree, push: PyTree, start: PyTree) -> PyTree:
    def step(state: PyTree, row: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        state = _add(apply(row[0], state), row[1])
        return state, state

    return jax.lax.scan(step, start, (transition, push))[1]


@partial(jax.jit, static_argnums=0)
def parallel(apply: Apply, transition: PyTree, push: PyTree, start: PyTree) -> PyTree:
    def compose(early: tuple[PyTree, PyTree], late: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        return apply(late[0], early[0]), _add(apply(late[0], early[1]), late[1])

    transitions, pushes = jax.lax.associative_scan(jax.vmap(compose), (transition, push))
    return _add(jax.vmap(apply, (0, None))(transitions, start), pushes)


def _add(left: PyTree, right: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, left, right)


def _multiply(left: PyTree, right: PyTree) -> PyTree:
    return jax.tree.map(jnp.multiply, left, right)


def on_accelerator() -> bool:
    """Of the device that the code being traced is for. JAX's caches know of `default_device`."""
    device = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return (getattr(device, "platform", device) or jax.default_backend()) != "cpu"


def _solve(apply: Apply, transition: PyTree, push: PyTree, start: PyTree) -> PyTree:
    def in_turn() -> PyTree:
        return sequential(apply, transition, push, start)

    if not on_accelerator():
        return in_turn()
    probe = jnp.stack([leaf.ravel()[0] > 0 for leaf in jax.tree.leaves((transition, push, start))])
    wide = _batch_size(probe.any()) >= _WIDE_BATCH
    return jax.lax.cond(wide, in_turn, lambda: parallel(apply, transition, push, start))


def solve_entries(transition: Entries, push: Entries, start: Entries) -> Entries:
    """`transition` must keep its pattern of zeros when squared, as an exponential does."""
    return _solve(entries.times, transition, push, start)


def solve_affine(
    matrices: Callable[[PyTree], tuple[Entries, Entries]],
    step: Callable[[PyTree, Entries], Entries],
    rows: PyTree,
    start: Entries,
) -> Entries:
    """The recursion whose (h, k) are `matrices(rows)`; `step(rows, x)` is h x + k at every step.

    Derivatives go through `step`, which works on vectors and so costs a fraction of `matrices`.
    """

    @jax.custom_jvp
    def run(rows: PyTree, start: Entries) -> Entries:
        return solve_entries(*matrices(rows), start)

    @run.defjvp
    def _(given: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Entries, Entries]:
        (rows, start), (transition, push) = given, matrices(given[0])
        states = solve_entries(transition, push, start)
        before = jax.tree.map(earlier, start, states)
        moved = jax.jvp(lambda rows: step(rows, before), (rows,), tangents[:1])[1]
        solver = parallel if on_accelerator() else sequential
        return states, solver(entries.times, transition, moved, tangents[1])

    return run(rows, start)


def solve_matrix(
    transition: Float[Array, "N m m"], push: Float[Array, "N m 1"], start: Float[Array, "m 1"]
) -> Float[Array, "N m 1"]:
    return _solve(small_matmul, transition, push, start)


def solve_tangents(
    transition: Float[Array, "N m m"], push: Float[Array, "N m 1"], start: Float[Array, "m 1"]
) -> Float[Array, "N m 1"]:
    """`solve_matrix` inside a derivative, where a look at the batch could not be transposed."""
    return (parallel if on_accelerator() else sequential)(small_matmul, transition, push, start)


def solve_diagonal(decay: PyTree, push: PyTree, start: PyTree) -> PyTree:
    """Independent stores: arrays, or lists of them, with time first."""
    if on_accelerator() and isinstance(push, list):  # one wide scan traces faster than several
        stacked = (jnp.stack(part, axis=-1) for part in (decay, push, start))
        return list(jnp.moveaxis(solve_diagonal(*stacked), -1, 0))
    return _solve(_multiply, decay, push, start)


def solve_stores(
    step: Callable[..., Array], start: Array, rows: PyTree, constants: PyTree
) -> Array:
    """Independent non-linear stores: s[i] = step(s[i-1], rows[i], constants), elementwise in s.

    Their tangent is a linear recursion, so a gradient costs one short loop, and the rest runs
    over all steps at once.
    """

    @jax.custom_jvp
    def run(start: Array, rows: PyTree, constants: PyTree) -> Array:
        def one(now: Array, row: PyTree) -> tuple[Array, Array]:
            now = step(now, row, constants)
            return now, now

        return jax.lax.scan(one, start, rows)[1]

    @run.defjvp
    def _(given: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        states, every = run(*given), jax.vmap(step, (0, 0, None))
        before = earlier(given[0], states)
        decay = jax.jvp(lambda now: every(now, *given[1:]), (before,), (jnp.ones_like(before),))[1]
        push = jax.jvp(partial(every, before), given[1:], tangents[1:])[1]
        return states, sequential(_multiply, decay, push, tangents[0])

    return run(start, rows, constants)


def earlier(start: Array, series: Array) -> Array:
    """`series` one step before."""
    return jnp.concatenate([start[None], series[:-1]])


def in_chunks(
    advance: Callable[[Any, PyTree], tuple[Any, PyTree]], state: Any, rows: PyTree, most: int
) -> PyTree:
    """What `advance(state, rows)` gives along `rows`, with the memory of `most` rows at a time."""
    length = len(jax.tree.leaves(rows)[0])
    if length <= most:
        return advance(state, rows)[1]
    count = -(-length // most)

    def cut(series: Array) -> Array:
        series = jnp.pad(series, [(0, -length % count)] + [(0, 0)] * (series.ndim - 1), "edge")
        return series.reshape(count, len(series) // count, *series.shape[1:])

    body = jax.checkpoint(advance, prevent_cse=False)
    found = jax.lax.scan(body, state, jax.tree.map(cut, rows))[1]
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:length], found)


@custom_vmap
def _batch_size(probe: Bool[Array, ""]) -> Array:
    return jnp.ones((), jnp.int32)


@_batch_size.def_vmap
def _(size: int, _batched: Any, probe: Bool[Array, " batch"]) -> tuple[Array, bool]:
    return size * _batch_size(probe[0]), False


@custom_vmap
def any_in_batch(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """One answer for a whole `vmap`, so that a `cond` on it still runs one branch only."""
    return flag


@any_in_batch.def_vmap
def _(_size: int, _batched: Any, flag: Bool[Array, " batch"]) -> tuple[Array, bool]:
    return any_in_batch(flag.any()), False
