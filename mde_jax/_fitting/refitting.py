"""An emulator with a few more runs, without fitting all of it again."""

import dataclasses
from itertools import repeat

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._algebra import quick_jit
from .._base import one_blas_thread
from .._conditioning import Inputs
from .._emulator import NUGGET, AddedRuns, Emulator, HeldOut, Model, in_float64, run_batch
from .._runs import Runs
from .candidates import Candidates, recipes_of, unit_params
from .condition import condition
from .fit import FEWEST_TRUSTED, fit
from .limits import checked_limits, fit_limits
from .screening import owners, stable
from .shortcuts import looked_up

_MOST_GROWTH = 1.5  # of the runs, for a refit that keeps the structure
_ROUND = 32  # runs; absent ones fill up to a multiple, so that most rounds compile nothing
_MOST_ADDED = 64
_CHUNK = 4


@in_float64
@one_blas_thread()
def refit(emulator: Emulator, runs: Runs) -> Emulator:
    """An emulator made as `emulator` was, from its runs and then some more."""
    model, old = emulator._model, emulator.runs
    if not model.is_tuned:
        assert model.mechanism is not None and model.prior is not None
        noise = model.mechanism.noise
        return condition(runs, model.prior, coupling=noise.coupling, noise=noise.matrix)
    limits = None
    if model.limits is not None:
        pairs = zip(np.asarray(model.limits.lower), np.asarray(model.limits.upper), strict=True)
        limits = dict(zip(runs.output_names, pairs, strict=True))
    runs = stable(runs, [name for name in old.run_names if name in runs.run_names])
    are_distinct = owners(runs).max() + 1 == len(runs)
    if are_distinct and _only_adds(emulator, runs):
        found = _extended(emulator, runs, checked_limits(runs, limits, False))
    else:
        options = {"limits": limits, "keep": True, "quick": emulator._quick, "progress": False}
        found = fit(runs, model.prior, coupling=emulator.coupling, **options)
    count = len(found.runs) - len(old)
    if model.added is not None:
        count += int(np.asarray(model.added.present).any(axis=(0, 2)).sum())
    if not (found._model.inputs.by_run and are_distinct and count > 0):
        return found
    latest = np.arange(len(found.runs))[-min(count, _MOST_ADDED) :]
    return dataclasses.replace(found, _model=_repeating(found._model, found.runs, latest))


def _only_adds(emulator: Emulator, runs: Runs) -> bool:
    """Whether `runs` are the emulator's and a few more like them, so that its structure holds."""
    old, model = emulator.runs, emulator._model
    if model.inputs.by_run:
        is_alike = len(runs) <= _MOST_GROWTH * len(model.inputs.params)
    else:
        is_alike = (
            model.prior is None
            and len(runs) <= _MOST_GROWTH * len(old)
            and np.array_equal(runs.forcing, old.forcing)  # pyright: ignore[reportArgumentType]
        )
    return (
        is_alike
        and model.takes_any_length
        and FEWEST_TRUSTED <= len(old) < len(runs)
        and np.array_equal(runs.params[: len(old)], old.params)
        and np.array_equal(runs.outputs[: len(old)], old.outputs, equal_nan=True)
    )


def _extended(emulator: Emulator, runs: Runs, ends: np.ndarray) -> Emulator:
    model, old, new = emulator._model, emulator._held_out, slice(len(emulator.runs), None)
    assert old is not None
    # The old emulator has not seen the new runs, so its errors there are held-out ones.
    forcings = np.asarray(runs.forcing)[new] if model.inputs.by_run else repeat(None)
    seen = np.stack(list(map(emulator.predict, runs.params[new], forcings)), axis=1)
    pairs = zip((old.mean, old.std), seen, strict=True)
    held_out = HeldOut(*(np.concatenate([a, np.atleast_3d(b)]) for a, b in pairs))
    model = model if model.inputs.by_run else _corrected_anew(model, runs)
    model = dataclasses.replace(model, limits=fit_limits(runs, ends))
    return Emulator(runs, model, held_out, emulator._choices, emulator._quick)


def _filled(rows: np.ndarray, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`rows` repeated up to a round number, and their outputs, with NaN for the repeats."""
    filled = np.resize(rows, len(rows) + -len(rows) % _ROUND)
    is_real = np.arange(len(filled)) < len(rows)
    return filled, np.where(is_real[:, None, None], np.atleast_3d(outputs)[filled], np.nan)


def _corrected_anew(model: Model, runs: Runs) -> Model:
    """`model` with its corrections tuned and conditioned on `runs`, and all else as it is."""
    rows, outputs = _filled(np.arange(len(runs)), runs.outputs)
    inputs = dataclasses.replace(model.inputs, params=jax.device_put(runs.params[rows]))

    def response(_: int | None) -> np.ndarray:
        return np.asarray(looked_up(model.response, unit_params(inputs, inputs.params)))

    bare, folds = dataclasses.replace(model, inputs=inputs, shortcut=None), np.zeros(len(rows), int)
    return Candidates(bare, outputs, folds, None, response, int).model(recipes_of(model), None)


@quick_jit
def _coupled(inputs: Inputs, params: Array, forcing: Array) -> tuple[AddedRuns, Array]:
    """Runs with no covectors yet, and their couplings at each step, `(N, m, m)`."""
    units = jax.vmap(inputs.unit)(params)
    histories, empty = jax.vmap(inputs.history, out_axes=1)(forcing), jnp.zeros(0)
    blank = AddedRuns(units, histories, empty, empty)
    each = jax.vmap(blank.coupling, (0, 1, None), 1)
    return blank, each(units, histories[:, :, None], jnp.arange(len(histories)))


def _repeating(model: Model, runs: Runs, latest: np.ndarray) -> Model:
    """`model`, under forcing by run, conditioned on its misses in the `latest` runs."""
    (rows, outputs), forcing = _filled(latest, runs.outputs), np.asarray(runs.forcing)
    bare = dataclasses.replace(model, added=None, limits=None)
    found = run_batch(runs, bare, runs.params[latest], forcing[latest], chunk_size=_CHUNK)
    misses = np.moveaxis(outputs - np.resize(found, outputs.shape), 0, 2)
    blank, couplings = _coupled(model.inputs, runs.params[rows], forcing[rows])
    covectors = np.stack([_solved(np.asarray(couplings), x) for x in np.moveaxis(misses, 1, 0)], 2)
    arrays = jax.device_put({"covectors": covectors, "present": ~np.isnan(misses).mT})
    return dataclasses.replace(model, added=dataclasses.replace(blank, **arrays))


def _solved(
    couplings: Float[np.ndarray, "N m m"], misses: Float[np.ndarray, "N m"]
) -> Float[np.ndarray, "N m"]:
    known, identity = ~np.isnan(misses), np.eye(misses.shape[1])
    gram = np.where(known[:, :, None] & known[:, None], couplings + NUGGET * identity, identity)
    return np.linalg.solve(gram, np.nan_to_num(misses)[..., None])[..., 0]
