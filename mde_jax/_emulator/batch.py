"""Emulating many parameter sets: in chunks, over several devices, reduced as they come."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import ArrayLike, PyTree

from .._algebra import AsTraced, on_accelerator, on_all_cores
from .._base import (
    MAX_WORKING_BYTES,
    progress_bar,
    require_at_most,
)
from .._interface import Predictor
from .._runs import Runs
from .compiled import Compiled, compiled
from .query import checked_batch, warn_of_extrapolation, warn_of_length

# On a CPU a block's arrays should stay in cache; an accelerator wants the whole chunk at once.
_VALUES_A_BLOCK = 160_000
_VALUES_A_BLOCK_WITH_STATES = 40_000
_LEARNT_WIDTH = 16  # the networks hold about this many times a prior's states
_BLOCKS_A_CHUNK = 8
_VALUES_A_CHUNK = 600_000
_VALUES_A_CHUNK_ON_ACCELERATOR = 20_000_000


def run_batch(
    runs: Runs,
    predictor: Predictor,
    params: ArrayLike,
    forcing: ArrayLike | None = None,
    **options: Any,
) -> Any:
    """See `emulate`. With `notices`, a forcing unlike the runs' gets a warning."""
    own = [x for x in options.get("devices") or () if x.process_index == jax.process_index()]
    # The recursions and the chunks take their form from the device that they are for.
    with jax.default_device(own[0]) if own else nullcontext():
        return _run_batch(runs, predictor, params, forcing, **options)


def _run_batch(
    runs: Runs,
    predictor: Predictor,
    params: ArrayLike,
    forcing: ArrayLike | None,
    *,
    reduce: Callable[..., PyTree] | None = None,
    std: bool = False,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
    notices: bool = False,
) -> Any:
    rows, forcings, shared = checked_batch(runs, predictor, params, forcing)
    given = shared if forcings is None else forcings
    steps = len(runs.times) if given is None else given.shape[-2]
    series = [jax.ShapeDtypeStruct((steps, *runs.outputs.shape[2:]), rows.dtype)] * (1 + std)
    # JAX would remember what `reduce` gave before, if it were not wrapped.
    kept = series if reduce is None else jax.eval_shape(lambda *each: reduce(*each), *series)
    size = len(rows) * sum(part.size * part.dtype.itemsize for part in jax.tree.leaves(kept))
    require_at_most(size, MAX_WORKING_BYTES, "bytes of results", "Pass `reduce` to keep less.")
    if notices:
        warn_of_extrapolation(runs, predictor, given)
        warn_of_length(runs, predictor, given, "batch")
    values, shards = steps * len(runs.output_names), len(devices) if devices else 1
    run = compiled(predictor)
    is_automatic = chunk_size is None
    if chunk_size is None:
        budget = _VALUES_A_CHUNK_ON_ACCELERATOR if on_accelerator() else _VALUES_A_CHUNK
        chunk_size = min(_power_of_two(shards * budget / values), _power_of_two(2 * len(rows) - 1))
    elif not isinstance(chunk_size, int) or chunk_size < 1:
        raise ValueError(f"`chunk_size` is {chunk_size!r}; give a whole number, 1 or more.")
    block = -(-chunk_size // shards)
    if not on_accelerator():
        block = min(block, _power_of_two(_values_a_block(run, forcing, std, steps) / values))
        if is_automatic and not devices:  # short chunks, so that every core has some
            chunk_size = min(chunk_size, _BLOCKS_A_CHUNK * block)
    chunk_size = -(-chunk_size // (shards * block)) * shards * block

    mesh = Mesh(np.array(devices), ("rows",)) if devices else None
    tables = run.tables(predictor, None) if std else None
    fixed = _placed((run.arrays, shared, tables), mesh, PartitionSpec())
    traced = None if reduce is None else AsTraced(reduce, *series)
    # NumPy can write a surrogate's last product straight into the result, which halves the time.
    is_plain = forcing is None and not (std or reduce or predictor.limits or on_accelerator())
    surrogate = run.surrogate if is_plain else None
    method = run.method("predict" if std else "mean" if surrogate is None else "coefficients")
    function = _chunk_function(method, std, traced, block, mesh)

    def launch(start: int) -> PyTree:
        index = np.minimum(np.arange(start, start + chunk_size), len(rows) - 1)
        chunk = rows[index], None if forcings is None else forcings[index]
        return function(*fixed, *_placed(chunk, mesh, PartitionSpec("rows")))

    is_ours = not run.has_prior and reduce is None  # users' code may factorise matrices
    threads = is_ours and mesh is None and not on_accelerator() and len(rows) > chunk_size
    found = _collect(launch, len(rows), chunk_size, progress, threads and surrogate is None)
    if surrogate is None:
        return found
    components = np.asarray(surrogate.components).reshape(len(surrogate.components), -1)
    return (found @ components).reshape(len(rows), steps, *runs.outputs.shape[2:])


def _values_a_block(run: Compiled, forcing: Any, std: bool, steps: int) -> float:
    if forcing is None and not run.has_prior:
        return _VALUES_A_BLOCK if std or run.surrogate is None else _VALUES_A_CHUNK
    is_wide = run.has_networks and (std or run.has_prior or steps > run.taught_steps)
    return _VALUES_A_BLOCK_WITH_STATES / (_LEARNT_WIDTH if is_wide else 1)


def _power_of_two(most: float) -> int:
    return 1 << max(int(most).bit_length() - 1, 0)


def _placed(tree: PyTree, mesh: Mesh | None, spec: PartitionSpec) -> PyTree:
    if mesh is None:
        return tree
    sharding = NamedSharding(mesh, spec)

    def place(array: Any) -> jax.Array:
        return jax.make_array_from_callback(array.shape, sharding, np.asarray(array).__getitem__)

    return jax.tree.map(place, tree)


@lru_cache(maxsize=32)
def _chunk_function(
    method: Callable[..., Any],
    std: bool,
    reduce: Callable[..., PyTree] | None,
    block: int,
    mesh: Mesh | None,
) -> Callable[..., Any]:
    def chunk(arrays: Any, shared: Any, tables: Any, rows: Any, forcings: Any) -> PyTree:
        def one(row: tuple[Any, Any]) -> PyTree:
            forcing = shared if row[1] is None else row[1]
            found = (
                method(arrays, row[0], forcing, tables)
                if std
                else (method(arrays, row[0], forcing),)
            )
            sound = jax.numpy.isfinite(sum(part.sum() for part in found))
            return reduce(*found) if reduce else found if std else found[0], sound

        if len(rows) == block:
            return jax.vmap(one)((rows, forcings))
        return jax.lax.map(one, (rows, forcings), batch_size=block)

    if mesh is None:
        return jax.jit(chunk)
    whole, split = PartitionSpec(), PartitionSpec("rows")
    specs = (whole, whole, whole, split, split)
    sharded = jax.shard_map(chunk, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return jax.jit(sharded, out_shardings=NamedSharding(mesh, whole))


def _collect(
    launch: Callable[[int], PyTree], count: int, size: int, progress: bool, threads: bool
) -> PyTree:
    first = launch(0)
    leaves, structure = jax.tree.flatten(first[0])
    results = [np.empty((count, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
    starts, running = range(0, count, size), {0: first}

    def keep(start: int) -> int:
        (found, sound), stop = running.pop(start, None) or launch(start), min(start + size, count)
        if not threads and stop < count:  # the next chunk runs while this one is copied
            running[stop] = launch(stop)
        for row in np.flatnonzero(~np.asarray(sound))[:1]:
            raise FloatingPointError(
                f"The emulator is not finite at row {start + row} of `params`: its prior is "
                "unstable or undefined there. Stay near the design's bounds."
            )
        for result, leaf in zip(results, jax.tree.leaves(found), strict=True):
            result[start:stop] = np.asarray(leaf)[: stop - start]
        return stop - start

    with progress_bar("Emulating", count, progress, " runs") as bar:
        for done in on_all_cores(keep, starts, warm=True) if threads else map(keep, starts):
            bar.update(done)
    return jax.tree.unflatten(structure, results)
