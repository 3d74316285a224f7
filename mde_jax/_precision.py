"""float32 emulation from a float64 fit, checked on probes."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from ._batch import emulate
from ._emulator import Emulator

_PROBES = 16
_TOLERATED = 0.1  # of the emulator's own error


def probe(emulator: Emulator, *, std: bool = False, other_forcing: bool = False) -> Any:
    """The emulator at fixed points between the design's runs, as `(probes, N, p)`."""
    runs, index = emulator.runs, np.arange(_PROBES)
    first, second = index % len(runs), (3 * index + 1) % len(runs)
    share = 0.3 + 0.4 * index[:, None] / _PROBES
    forcing = None
    if runs.forcing is not None and (other_forcing or emulator._model.inputs.by_run):
        forcing = runs.forcing[first] if runs.forcing.ndim == 3 else runs.forcing
        if other_forcing:
            forcing = 0.9 * forcing + 0.1 * np.roll(forcing, 1, axis=-2)
    params = share * runs.params[first] + (1 - share) * runs.params[second]
    found = emulate(emulator, params, forcing, std=std)
    return jax.tree.map(lambda part: part.reshape(_PROBES, len(runs.times), -1), found)


def own_error(emulator: Emulator) -> Float[np.ndarray, " p"]:
    """The size of the error bars at the probes."""
    return np.sqrt((probe(emulator, std=True)[1] ** 2).mean(axis=(0, 1)))


def cast(tree: PyTree, dtype: Any) -> PyTree:
    return jax.tree.map(lambda x: jnp.asarray(x, dtype) if eqx.is_inexact_array(x) else x, tree)


def require_small_rounding(single: Emulator, exact: np.ndarray, error: np.ndarray) -> None:
    try:
        rounding = np.sqrt(((probe(single) - exact) ** 2).mean(axis=(0, 1)))
    except FloatingPointError:
        rounding = np.full(len(error), np.inf)
    for column in np.flatnonzero(~(rounding <= _TOLERATED * error))[:1]:
        raise ValueError(
            f"In float32, rounding moves {single.runs.output_names[column]!r} by "
            f"{rounding[column]:.2g}, more than a tenth of the emulator's own error of "
            f"{error[column]:.2g}: its covectors are large and cancel, or it is more exact than "
            'float32. Keep it in float64, with jax.config.update("jax_enable_x64", True).'
        )


def converted(emulator: Emulator, dtype: Any) -> Emulator:
    wanted, present = jnp.dtype(dtype), emulator._model.inputs.steps.dtype
    if wanted == present:
        return emulator
    if wanted != jnp.float32:
        raise ValueError(
            f"An emulator in {present} cannot become {wanted}: only float64 converts, to float32. "
            "Load or fit it again with float64 on."
        )
    single = eqx.tree_at(lambda each: each._model, emulator, cast(emulator._model, wanted))
    require_small_rounding(single, probe(emulator), own_error(emulator))
    return single
