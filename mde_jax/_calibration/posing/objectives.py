"""The objectives of hydrology, as losses over `(M, p)` series with gaps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._algebra import safe_sqrt
from ..._runs import Runs, efficiency, inefficiency
from .measurements import Measurements
from .programs import snapshot

Objective = str | Callable[[Array, Array], Array]
NAMES = ("likelihood", "least_squares", "nse", "kge")


def _mean(series: Array, known: Any) -> Float[Array, " p"]:
    return jnp.sum(jnp.where(known, series, 0), axis=0) / jnp.maximum(known.sum(axis=0), 1)


def _over(top: Array, bottom: Array) -> Array:
    """Zero over zero is met for an output without measurements, and for a flat series."""
    return top / jnp.where(bottom == 0, 1, bottom)


def kling_gupta_square(simulated: Array, observed: Array, known: Any) -> Float[Array, " p"]:
    """(1 - KGE)^2, which unlike KGE has a gradient at a perfect fit."""
    means = [_mean(series, known) for series in (simulated, observed)]
    left, right = simulated - means[0][None], observed - means[1][None]
    spreads = [safe_sqrt(_mean(anomaly**2, known)) for anomaly in (left, right)]
    correlation = _over(_mean(left * right, known), spreads[0] * spreads[1])
    square = (correlation - 1) ** 2 + (_over(*spreads) - 1) ** 2 + (_over(*means) - 1) ** 2
    return jnp.where(known.any(axis=0), square, 0)


def _transformed(objective: Objective, measured: Measurements, series: Any) -> Any:
    values, power = measured.transform.forward(series), measured.transform.power
    # KGE compares means by their ratio, into which Box-Cox's "- 1" would bring the units.
    return values + (power != 1) / power if objective == "kge" else values


def misfit(objective: Objective, measured: Measurements, picked: Array) -> Array:
    known, observed = measured.known, _transformed(objective, measured, measured.values)
    simulated = jnp.where(known, _transformed(objective, measured, picked), observed)
    if callable(objective):
        return objective(simulated, observed)
    if objective == "least_squares":
        return jnp.sum((simulated - observed) ** 2)
    if objective == "nse":
        each = inefficiency(simulated, observed, known, undefined=0.0)
    else:
        each = kling_gupta_square(simulated, observed, known)
    return jnp.sum(each) / jnp.sum(known.any(axis=0))


def checked_objective(objective: Objective, measured: Measurements, runs: Runs) -> Objective:
    """A name, or the user's function as it is now."""
    if callable(objective):
        columns, values = 0 if runs.outputs.ndim == 2 else slice(None), measured.values
        loss = snapshot(lambda a, b: objective(a[:, columns], b[:, columns]), values, values)
        if getattr(jax.eval_shape(loss, values, values), "shape", None) != ():
            raise ValueError("`objective` must return one number, the loss; sum or average yours.")
        return loss
    if objective not in NAMES:
        raise ValueError(f"`objective` is {objective!r}; give one of {NAMES}, or a function.")
    if objective == "kge" and (measured.transform.power == 0).any():
        raise ValueError(
            'The KGE of logarithms depends on the units. Use "nse", or another `power`.'
        )
    values = _transformed(objective, measured, measured.values)
    for name, column, known in zip(runs.output_names, values.T, measured.known.T, strict=True):
        if objective not in ("nse", "kge") or not known.any():
            continue
        constant = np.isnan(efficiency(column[known, None], column[known, None])).all()
        if constant or (objective == "kge" and abs(column[known].mean()) <= 1e-9 * column.std()):
            fault = "is constant" if constant else "has a mean of zero"
            raise ValueError(
                f"The measured {name!r} {fault}, so {objective!r} is undefined. "
                'Use "least_squares".'
            )
    return objective
