"""What the residuals of a fit say about its errors, where the user has stated no error model."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import nnls

Values = Float[np.ndarray, " M"]

_LEAST_CONSTANT = 0.03  # of the mean variance, so that no value gets all the weight


class Variances(NamedTuple):
    """Of one gauge's residuals. Both may grow with the level of the series.

    Attributes:
        noise: of the part that is independent from value to value.
        discrepancy: of the correlated part, times the number of values over which it lasts.
    """

    noise: Values
    discrepancy: Values

    @property
    def total(self) -> Values:
        """Independent errors of this variance would leave as much doubt about a slow signal."""
        return self.noise + self.discrepancy


def residual_variances(residuals: Values, level: Values) -> Variances:
    """`level` is the fitted series. Both are in the order of time."""
    if len(residuals) < 4:
        return Variances(np.full_like(residuals, np.mean(residuals**2)), 0 * residuals)
    halved = np.diff(residuals) ** 2 / 2
    noise = _growing(np.append(halved, halved[-1]), level)
    # Neighbours share only the correlated part, and their product is its variance.
    products = residuals[1:] * residuals[:-1]
    shared = _growing(np.append(products, products[-1]), level - level.min())
    return Variances(noise, shared * correlation_length(residuals))


def _growing(squares: Values, level: Values) -> Values:
    """a + b level^2 through `squares`, whose own scatter grows with them."""
    basis = np.column_stack([np.ones_like(level), level**2 / max(np.mean(level**2), 1e-300)])
    scale = abs(squares).mean()
    if scale == 0:
        return 0 * squares
    fitted = np.ones_like(squares)
    for _ in range(3):
        weights = 1 / np.sqrt(fitted + _LEAST_CONSTANT * fitted.mean() + 1e-12)
        fitted = basis @ nnls(basis * weights[:, None], squares / scale * weights)[0]
    return scale * np.maximum(fitted, _LEAST_CONSTANT * fitted.mean())


def correlation_length(residuals: Values) -> float:
    """The sum of the correlated part's autocorrelation, by Geyer's initial positive sequence."""
    count = len(residuals)
    spectrum = np.fft.rfft(residuals, 2 * count)
    covariance = np.fft.irfft(abs(spectrum) ** 2)[1 : count // 2 + 1]
    if covariance[0] <= 0:
        return 1.0
    pairs = covariance[: len(covariance) // 2 * 2].reshape(-1, 2).sum(axis=1)
    positive = pairs[np.cumprod(pairs > 0) > 0]
    return max(1.0, 1 + 2 * positive.sum() / covariance[0])
