"""A user's parameters and forcing, checked and made into arrays."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array

from .._base import as_numbers, require_finite, warn
from .._interface import Predictor
from .._runs import Runs, as_forcing, as_params, by_name, design_step, require_levels
from .._support import SUPPORTED, Support
from .compiled import compiled, is_traced

_EXTRAPOLATING = 0.5  # of the training range; the intervals widen from that range's end on
_IS_QUIET_ON_LENGTH = ContextVar("is_quiet_on_length", default=False)
_IS_QUIET = ContextVar("is_quiet", default=False)


def _as_array(value: Any, dtype: Any) -> Any:
    if isinstance(value, jax.Array):
        return value if value.dtype == dtype else value.astype(dtype)
    if isinstance(value, list | tuple) and any(
        isinstance(v, jax.Array) for v in jax.tree.leaves(value)
    ):
        return jnp.asarray(value, dtype)
    return np.asarray(value, dtype)


def _is_plain(table: Any) -> bool:
    return isinstance(table, jax.Array) or (type(table) is np.ndarray and table.dtype.kind == "f")


def _sets(runs: Runs, params: Any) -> Any:
    return params if _is_plain(params) else as_params(runs.param_names, runs.levels, params)


def _is_finite(values: Any) -> bool:
    return isinstance(values, Tracer) or bool(np.isfinite(np.asarray(values)).all())


def checked_params(runs: Runs, predictor: Predictor, params: Any) -> Array:
    """Shapes are always checked, and values wherever they are known."""
    names = runs.param_names
    params = _as_array(_sets(runs, params), predictor.inputs.steps.dtype)
    if params.shape != (len(names),):
        raise ValueError(
            f"`params` has shape {params.shape}; give ({len(names)},), for {', '.join(names)}. "
            "For many sets use jax.vmap or mde.emulate."
        )
    if not _is_finite(params):
        require_finite(np.asarray(params), "params", ("parameter", names))
    if any(runs.levels) and not isinstance(params, Tracer):
        require_levels(params, names, runs.levels)
    return params


def require_forcing(runs: Runs) -> None:
    if not runs.forcing_names:
        raise ValueError(
            "The runs had no forcing, so the emulator takes none; leave `forcing` out."
        )


def require_any_length(runs: Runs, predictor: Predictor) -> None:
    if refusal := predictor.method.length_refusal:
        raise ValueError(refusal.format(steps=len(runs.times)))
    if is_traced(runs.times) and not predictor.inputs.even:
        raise ValueError(
            f"The runs' steps are uneven, so the emulator takes only a forcing of their "
            f"{len(runs.times)} steps, all at once. Fit it on even steps."
        )
    if not is_traced(runs.times):
        design_step(runs)


def checked_forcing(runs: Runs, predictor: Predictor, forcing: Any) -> Array | None:
    if forcing is None:
        if predictor.inputs.by_run:
            raise ValueError("The design's forcing differs by run, so give `forcing` too.")
        return None
    require_forcing(runs)
    names = runs.forcing_names
    forcing = _as_array(as_forcing(runs, forcing), predictor.inputs.steps.dtype)
    if len(names) == 1 and forcing.ndim == 1:
        forcing = forcing[:, None]
    if forcing.shape[1:] != (len(names),) or not len(forcing):
        raise ValueError(
            f"`forcing` has shape {forcing.shape}; give (steps, {len(names)}), a row for each step "
            f"with {', '.join(names)}."
        )
    if len(forcing) != len(runs.times):
        require_any_length(runs, predictor)
    if not _is_finite(forcing):
        require_finite(
            np.asarray(forcing), "forcing", ("row", range(len(forcing))), ("column", names)
        )
    return forcing


def checked_row(runs: Runs, predictor: Predictor, row: Any) -> Array:
    names = runs.forcing_names
    row = row if _is_plain(row) else by_name(names, row, "forcing", "row")
    row = _as_array(row, predictor.inputs.steps.dtype)
    if row.shape != (len(names),) and (row.shape, len(names)) != ((), 1):
        raise ValueError(
            f"`row` has shape {row.shape}; give ({len(names)},), for {', '.join(names)}."
        )
    if not _is_finite(row):
        require_finite(np.asarray(row).ravel(), "row", ("column", names))
    return row.reshape(len(names))


def checked_batch(
    runs: Runs, predictor: Predictor, params: Any, forcing: Any
) -> tuple[np.ndarray, Any, Any]:
    """The parameter sets, a forcing for each or None, and one for all or None."""
    names, dtype = runs.param_names, predictor.inputs.steps.dtype
    rows = _sets(runs, params)
    if not (isinstance(rows, np.ndarray) and rows.dtype == dtype):
        rows = as_numbers(rows, "params")
    if rows.ndim != 2 or rows.shape[1] != len(names) or not len(rows):
        raise ValueError(
            f"`params` has shape {rows.shape}; give (count, {len(names)}), a set a row."
        )
    require_finite(rows, "params", ("row", range(len(rows))), ("parameter", names))
    require_levels(rows, names, runs.levels)
    rows = rows.astype(dtype, copy=False)
    if np.ndim(forcing) != 3:
        return rows, None, checked_forcing(runs, predictor, forcing)
    require_forcing(runs)
    forcings = np.asarray(as_forcing(runs, forcing), dtype)
    if len(forcings) != len(rows):
        raise ValueError(f"`forcing` is for {len(forcings)} runs, but `params` has {len(rows)}.")
    axes = zip(("row", "step", "column"), map(range, forcings.shape), strict=True)
    require_finite(forcings, "forcing", *axes)
    checked_forcing(runs, predictor, forcings[0])
    return rows, forcings, None


@contextmanager
def _silenced(flag: ContextVar[bool]) -> Iterator[None]:
    token = flag.set(True)
    try:
        yield
    finally:
        flag.reset(token)


def without_support_warning() -> Any:
    """For callers that say in their own words when they leave the support."""
    return _silenced(_IS_QUIET)


def without_length_warning() -> Any:
    """For callers whose long forcing is not the user's question."""
    return _silenced(_IS_QUIET_ON_LENGTH)


def warn_unless_supported(runs: Runs, support: Support, params: Any) -> None:
    """For one set. The message has no value in it, so that a loop gives it only once."""
    if isinstance(params, Tracer) or isinstance(support.lower, jax.Array) or _IS_QUIET.get():
        return
    if support.is_whole_box:  # the usual case, which must take no more than a microsecond or two
        pairs = zip(params.tolist(), runs.bounds.tolist(), strict=True)
        if all(lower <= value <= upper for value, (lower, upper) in pairs):
            return
    params, names = np.asarray(params, float), runs.param_names
    if not support.holds(params):
        warn(f"The emulator guesses at these parameters: {support.reason(names)}")
    elif support(params) < SUPPORTED:
        column = int(support.outside(params).argmax())
        warn(
            "{!r} is outside the design ({:g} to {:g}). The emulator extrapolates there.".format(
                names[column], *runs.bounds[column]
            )
        )


def warn_of_length(runs: Runs, predictor: Predictor, forcing: Any, call: str) -> None:
    """Once for each kind of `call`, if the forcing outlasts what cross-validation has checked."""
    if forcing is None or is_traced(forcing) or forcing.shape[-2] <= len(runs.times):
        return
    run = compiled(predictor)
    if call in run.warned or not run.is_cross_validated or _IS_QUIET_ON_LENGTH.get():
        return
    run.warned.add(call)
    warn(
        f"The record has {forcing.shape[-2]} steps, but the emulator has been checked only on "
        f"records of up to {len(runs.times)}. Over a longer one, slow states may drift: mind its "
        "intervals, and add a few long runs."
    )


def warn_of_extrapolation(runs: Runs, predictor: Predictor, forcing: Any) -> None:
    """Warn if a forcing, `(T, k)` or one for each run, goes well beyond what the runs saw."""
    if forcing is None or is_traced(forcing):
        return
    forcing = forcing if forcing.ndim == 3 else forcing[None]
    found = compiled(predictor)("extrapolation", forcing)
    if is_traced(found):
        return
    excess, steps = map(np.asarray, found)
    places = [
        f"{runs.forcing_names[column]!r} by {excess[row, column]:.0%} of their range, at step "
        f"{steps[row, column] + 1}" + f" of row {row}" * (len(forcing) > 1)
        for column, row in enumerate(excess.argmax(axis=0))
        if excess[row, column] > _EXTRAPOLATING
    ]
    if places:
        warn(
            f"The forcing, or what builds up from it, goes outside what the runs saw: "
            f"{'; '.join(places)}. The emulator extrapolates there: mind its intervals, and add "
            "runs under such forcing."
        )
