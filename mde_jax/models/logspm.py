"""logSPM, the paper's rainfall-runoff model (Kuczera et al. 2006): soil, groundwater, river.

Time is in days and water in mm. Forcing is (rain, potential evapotranspiration) in mm/d, and
the output is the river's flow in mm/d. The model is too cheap to need an emulator; it is a
test case.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import Constant, LinearPrior, ODEPrior

__all__ = ["BOUNDS", "PARAM_NAMES", "linear_prior", "ode_prior", "simulate", "weather"]

PARAM_NAMES = ("k_s", "s_F", "k_et", "q_lat_max", "q_gw_max", "k_bf", "k_dp", "k_r")
BOUNDS = (
    (0.01, 0.03),
    (50.0, 150.0),
    (0.01, 0.03),
    (1.0, 3.0),
    (2.0, 6.0),
    (0.01, 0.03),
    (0.0025, 0.0075),
    (0.3, 0.9),
)
_INITIAL = (120.0, 40.0, 2.0)


def _unpack(params: Array, forcing: Array) -> tuple[Array, ...]:
    if params.shape != (8,) or forcing.shape != (2,):
        raise ValueError(
            f"logSPM takes the parameters {PARAM_NAMES} and the forcing (rain, pet), not "
            f"{params.size} parameters and {forcing.size} forcing columns."
        )
    return *params, *forcing


def _saturated(soil: Array, k_s: Array, s_f: Array) -> Array:
    return 1 / (1 + s_f * jnp.exp(-k_s * soil)) - 1 / (1 + s_f)


def _vector_field(state: Array, params: Array, forcing: Array) -> list[Array]:
    soil, ground, river = state
    k_s, s_f, k_et, lateral, recharge, k_bf, k_dp, k_r, rain, pet = _unpack(params, forcing)
    saturated = _saturated(soil, k_s, s_f)
    return [
        rain - saturated * (rain + lateral + recharge) + jnp.expm1(-k_et * soil) * pet,
        saturated * recharge - (k_bf + k_dp) * ground,
        saturated * (rain + lateral) + k_bf * ground - k_r * river,
    ]


def _observe(state: Array, params: Array, forcing: Array) -> Array:
    return params[7] * state[2]


def _drift(params: Array, forcing: Array, levels: dict[str, Array]) -> list[list[Any]]:
    k_s, s_f, k_et, lateral, recharge, k_bf, k_dp, k_r, rain, pet = _unpack(params, forcing)
    saturating = _saturated(levels["h_s1"], k_s, s_f) / levels["h_s1"]
    evaporating = -jnp.expm1(-k_et * levels["h_s2"]) / levels["h_s2"]
    return [
        [-saturating * (rain + lateral + recharge) - evaporating * pet, 0, 0],
        [saturating * recharge, -k_bf - k_dp, 0],
        [saturating * (rain + lateral), k_bf, -k_r],
    ]


def _source(params: Array, forcing: Array, levels: dict[str, Array]) -> list[Any]:
    return [_unpack(params, forcing)[8], 0, 0]


def _readout(params: Array, forcing: Array, levels: dict[str, Array]) -> list[Any]:
    return [0, 0, params[7]]


def _checked(initial: Sequence[float]) -> Sequence[float]:
    if np.shape(initial) != (3,):
        raise ValueError(f"`initial` is {initial}; give (soil, groundwater, river) in mm.")
    return initial


def linear_prior(initial: Sequence[float] = _INITIAL) -> LinearPrior:
    """The paper's prior: secants through the soil levels `h_s1` and `h_s2`, which `fit` tunes.

    They are kept to levels that the soil reaches; beyond, the response to rain goes wrong.

    Args:
        initial: the water in soil, groundwater and river at the start, in mm.

    Returns:
        The prior, for `fit` or `condition`.

    Example:
        >>> sorted(mde.models.logspm.linear_prior().constants)
        ['h_s1', 'h_s2']
    """
    levels = {name: Constant(120.0, 10.0, 300.0) for name in ("h_s1", "h_s2")}
    return LinearPrior(_drift, _source, _readout, _checked(initial), constants=levels)


def ode_prior(initial: Sequence[float] = _INITIAL) -> ODEPrior:
    """The exact equations, linearised about each parameter set's own first pass.

    Args:
        initial: the water in soil, groundwater and river at the start, in mm.

    Returns:
        The prior, for `fit` or `condition`.

    Example:
        >>> isinstance(mde.models.logspm.ode_prior(), mde.ODEPrior)
        True
    """
    return ODEPrior(_vector_field, _observe, _checked(initial))


@jax.jit
def _simulate(params: Array, forcing: Array, initial: Array) -> Float[Array, " N"]:
    import diffrax  # slow to import, and a stored emulator does not need it

    term = diffrax.ODETerm(lambda _, state, row: jnp.stack(_vector_field(state, params, row)))

    def day(state: Array, row: Array) -> tuple[Array, Array]:
        solution = diffrax.diffeqsolve(
            term,
            diffrax.Tsit5(),
            0.0,
            1.0,
            0.25,
            state,
            row,
            max_steps=4,
            adjoint=diffrax.DirectAdjoint(),
            throw=False,
        )
        assert solution.ys is not None
        return solution.ys[0], _observe(solution.ys[0], params, row)

    return jax.lax.scan(day, initial, forcing)[1]


def simulate(
    params: ArrayLike, forcing: ArrayLike, initial: Sequence[float] = _INITIAL
) -> Float[Array, " N"]:
    """Run the model itself. It works under `jit`, `vmap` and `grad`.

    Args:
        params: `(8,)`, in the order of `PARAM_NAMES`.
        forcing: `(N, 2)`, each day's rain and potential evapotranspiration.
        initial: the water in soil, groundwater and river at the start, in mm.

    Returns:
        The flow at the end of each day, `(N,)`.

    Example:
        >>> logspm = mde.models.logspm
        >>> logspm.simulate(np.mean(logspm.BOUNDS, axis=1), logspm.weather(10)).shape
        (10,)
    """
    return _simulate(*(jnp.asarray(part, float) for part in (params, forcing, _checked(initial))))


def weather(days: int = 365, *, seed: int = 0) -> Float[np.ndarray, "days 2"]:
    """Made-up temperate weather from autumn on: wet and dry spells, and a seasonal demand.

    Args:
        days: the length of the record.
        seed: of the random numbers.

    Returns:
        Each day's rain and potential evapotranspiration, `(days, 2)`.

    Example:
        >>> mde.models.logspm.weather(30).shape
        (30, 2)
    """
    random = np.random.default_rng(seed)
    wet = np.zeros(days, bool)
    for day in range(1, days):
        wet[day] = random.random() < (0.6 if wet[day - 1] else 0.25)
    rain = wet * random.gamma(0.75, 11.0, days)
    season = 2.0 - 1.7 * np.cos(2 * np.pi * (np.arange(days) - 100) / 365)
    return np.stack([rain, season * np.where(wet, 0.7, 1.15)], axis=1)
