"""float32 emulation from a float64 fit, checked on probes."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._fields import KernelMixture
from .._interface import Predictor, part_of
from .._runs import Runs, Space
from .._statistics import output_sizes, tolerated_rounding
from .batch import run_batch

_PROBES = 16
# Of an output's spread. Nearly every field has some output that is more exact than float32.
_IN_A_FIELD = 1e-3


def probe(
    runs: Runs, predictor: Predictor, *, std: bool = False, other_forcing: bool = False
) -> Any:
    """The emulator at fixed points between the design's runs, as `(probes, N, p)`."""
    index = np.arange(_PROBES)
    first, second = index % len(runs), (3 * index + 1) % len(runs)
    share = 0.3 + 0.4 * index[:, None] / _PROBES
    forcing = None
    if runs.forcing is not None and (other_forcing or predictor.inputs.by_run):
        forcing = runs.forcing[first] if runs.forcing.ndim == 3 else runs.forcing
        if other_forcing:
            forcing = 0.9 * forcing + 0.1 * np.roll(forcing, 1, axis=-2)
    params = share * runs.params[first] + (1 - share) * runs.params[second]
    params = np.where(Space.of(runs).discrete, runs.params[first], params)
    found = run_batch(runs, predictor, params, forcing, std=std)
    return jax.tree.map(lambda part: part.reshape(_PROBES, len(runs.times), -1), found)


def own_error(runs: Runs, predictor: Predictor) -> Float[np.ndarray, " p"]:
    """The size of the predictive intervals at the probes."""
    return np.sqrt((probe(runs, predictor, std=True)[1] ** 2).mean(axis=(0, 1)))


def cast(tree: PyTree, dtype: Any) -> PyTree:
    def one(leaf: Any) -> Any:  # on the host, where no conversion has to be compiled
        return (
            jax.device_put(np.asarray(leaf).astype(dtype)) if eqx.is_inexact_array(leaf) else leaf
        )

    return jax.tree.map(one, tree)


def require_small_rounding(
    runs: Runs, single: Predictor, exact: np.ndarray, error: np.ndarray
) -> None:
    try:
        rounding = np.sqrt(((probe(runs, single) - exact) ** 2).mean(axis=(0, 1)))
    except FloatingPointError:
        rounding = np.full(len(error), np.inf)
    tolerated = tolerated_rounding(error, exact)
    if part_of(single.method, KernelMixture):
        tolerated = np.maximum(tolerated, _IN_A_FIELD * output_sizes(exact))
    for column in np.flatnonzero(~(rounding <= tolerated))[:1]:
        raise ValueError(
            f"In float32, rounding moves {runs.output_names[column]!r} by "
            f"{rounding[column]:.2g}, more than a tenth of the emulator's own error of "
            f"{error[column]:.2g}: its covectors are large and cancel, or it is more exact than "
            'float32. Keep it in float64, with jax.config.update("jax_enable_x64", True).'
        )


def converted(runs: Runs, predictor: Predictor, dtype: Any) -> Predictor:
    wanted, present = jnp.dtype(dtype), predictor.inputs.steps.dtype
    if wanted == present:
        return predictor
    if wanted != jnp.float32:
        raise ValueError(
            f"An emulator in {present} cannot become {wanted}: only float64 converts, to float32. "
            "Load or fit it again with float64 on."
        )
    single = cast(predictor, wanted)
    require_small_rounding(runs, single, probe(runs, predictor), own_error(runs, predictor))
    return single
