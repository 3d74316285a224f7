"""Interpolate a surrogate's error through some points, so that it is exact there."""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float

from .._algebra import rational_quadratic
from .distilling import radial_distances, rounding_error
from .surrogates import CorrectedSurrogate, RadialSurrogate, Surrogate

_RATES = (1.0, 4.0, 16.0, 64.0)  # times the mean square of a distance, in the kernel
_NEGLECTED, _ROUNDING = 0.002, 0.01  # of `errors`


def corrected(
    base: Surrogate,
    unit: Float[np.ndarray, "points d"],
    residuals: Float[np.ndarray, "points N p"],
    count: int,
    errors: Float[np.ndarray, " p"],
) -> CorrectedSurrogate:
    """`base` without the first `count` of its `residuals`. The others choose how far that reaches.

    The correction fades with the distance, and leaves out what is small beside `errors`.
    """
    scale = errors * np.sqrt(residuals.shape[1])
    flat = (residuals / scale).reshape(len(unit), -1)
    _, sizes, components = np.linalg.svd(flat[:count], full_matrices=False)
    lost = np.sqrt(np.cumsum(sizes[::-1] ** 2) / count)
    components = components[: max(np.sum(lost > _NEGLECTED), 1)]
    coefficients, trials = flat @ components.T, []
    for rate in _RATES:
        metric = np.eye(unit.shape[1]) * np.sqrt(rate / unit.shape[1])
        near = rational_quadratic(unit @ metric, unit[:count] @ metric)
        for nugget in np.geomspace(1e-8, 1, 9):
            weights = np.linalg.solve(near[:count] + nugget * np.eye(count), coefficients[:count])
            if rounding_error(near, weights) <= _ROUNDING:
                break
        squares = np.sum((near @ weights - coefficients) ** 2, axis=1)
        trials.append((squares[:count].mean() + squares[count:].mean(), metric, weights))
    _, metric, weights = min(trials, key=lambda trial: trial[0])
    distances = radial_distances(unit[:count] @ metric)
    trend = np.zeros((unit.shape[1] + 1, len(components)))
    components = components.reshape(-1, *residuals.shape[1:]) * scale
    own = np.asarray(base.components)
    return CorrectedSurrogate(
        base=replace(base, components=jax.device_put(own[:, :0])),
        correction=RadialSurrogate(
            *jax.device_put((metric, distances, weights, trend, components[:, :0]))
        ),
        components=jax.device_put(np.concatenate([components, own])),
    )
