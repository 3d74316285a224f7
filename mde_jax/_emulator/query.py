"""A user's parameters and forcing, checked and made into arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array

from .._base import as_numbers, require_finite
from .._runs import Runs
from .model import Model


def _as_array(value: Any, dtype: Any) -> Any:
    if isinstance(value, jax.Array):
        return value if value.dtype == dtype else value.astype(dtype)
    if isinstance(value, list | tuple) and any(
        isinstance(v, jax.Array) for v in jax.tree.leaves(value)
    ):
        return jnp.asarray(value, dtype)
    return np.asarray(value, dtype)


def _by_name(runs: Runs, params: Any) -> Any:
    names = runs.param_names
    given = list(params.keys())
    if set(given) == set(names):
        return [params[name] for name in names]
    if given == list(range(len(names))):  # a pandas row without names
        return params
    raise ValueError(f"`params` names {given}, but the emulator takes {list(names)}.")


def checked(runs: Runs, model: Model, params: Any, forcing: Any) -> tuple[Array, Array | None]:
    """Shapes are always checked, and values wherever they are known."""
    inputs = model.inputs
    dtype, names = inputs.steps.dtype, runs.param_names
    params = _as_array(_by_name(runs, params) if hasattr(params, "keys") else params, dtype)
    if params.shape != (len(names),):
        raise ValueError(
            f"`params` has shape {params.shape}; give ({len(names)},), for {', '.join(names)}. "
            "For many sets use jax.vmap or mde.emulate."
        )
    if not isinstance(params, Tracer) and not np.isfinite(np.asarray(params)).all():
        require_finite(np.asarray(params), "params", ("parameter", names))
    if forcing is None:
        if inputs.by_run:
            raise ValueError("The design's forcing differs by run, so give `forcing` too.")
        return params, None
    if not runs.forcing_names:
        raise ValueError(
            "The runs had no forcing, so the emulator takes none; leave `forcing` out."
        )
    forcing, shape = _as_array(forcing, dtype), inputs.forcing.shape[-2:]
    if shape[1] == 1 and forcing.shape == shape[:1]:
        forcing = forcing[:, None]
    if forcing.shape != shape:
        raise ValueError(
            f"`forcing` has shape {forcing.shape}; give {shape}, a row for each of the runs' steps."
        )
    if not isinstance(forcing, Tracer) and not np.isfinite(np.asarray(forcing)).all():
        axes = ("row", range(shape[0])), ("column", runs.forcing_names)
        require_finite(np.asarray(forcing), "forcing", *axes)
    return params, forcing


def checked_batch(
    runs: Runs, model: Model, params: Any, forcing: Any
) -> tuple[np.ndarray, Any, Any]:
    names, dtype = runs.param_names, model.inputs.steps.dtype
    if hasattr(params, "columns") and list(params.columns) != list(range(len(names))):
        if missing := [name for name in names if name not in params.columns]:
            raise ValueError(f"`params` has no column {missing[0]!r}; it needs {list(names)}.")
        params = params[list(names)]
    rows = (
        params
        if isinstance(params, np.ndarray) and params.dtype == dtype
        else as_numbers(params, "params")
    )
    if rows.ndim != 2 or rows.shape[1] != len(names) or not len(rows):
        raise ValueError(
            f"`params` has shape {rows.shape}; give (count, {len(names)}), a set a row."
        )
    require_finite(rows, "params", ("row", range(len(rows))), ("parameter", names))
    rows = rows.astype(dtype, copy=False)
    if np.ndim(forcing) != 3:
        return rows, None, checked(runs, model, rows[0], forcing)[1]
    forcings = np.asarray(forcing, dtype)
    if len(forcings) != len(rows):
        raise ValueError(f"`forcing` is for {len(forcings)} runs, but `params` has {len(rows)}.")
    axes = zip(("row", "step", "column"), map(range, forcings.shape), strict=True)
    require_finite(forcings, "forcing", *axes)
    checked(runs, model, rows[0], forcings[0])
    return rows, forcings, None
