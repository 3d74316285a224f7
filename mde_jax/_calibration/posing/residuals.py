"""What the residuals of a fit say about its errors, where the user has stated no error model."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Values = Float[np.ndarray, " M"]

_LEAST_SHARE = 1e-4  # of the mean variance, so that no value gets all the weight
_REWEIGHINGS = 5
_SIGNIFICANT = 1.645  # standard errors of the correlation between neighbours


class Variances(NamedTuple):
    """Of one gauge's residuals. Both may grow with the level of the series.

    Attributes:
        noise: of the part that is independent from value to value.
        discrepancy: of the correlated part, which lasts for `length` values.
    """

    noise: Values
    discrepancy: Values
    length: float

    @property
    def total(self) -> Values:
        """Independent errors of this variance would leave as much doubt about a slow signal."""
        return self.noise + self.length * self.discrepancy


def residual_variances(residuals: Values, level: Values) -> Variances:
    """`level` is the fitted series. Both are in the order of time."""
    square = np.mean(residuals**2)
    if len(residuals) < 8 or square == 0:
        return Variances(np.full_like(residuals, square), 0 * residuals, 1.0)
    # Neighbours share only the correlated part. Their product shows it, their difference the rest.
    halved, products = np.diff(residuals) ** 2 / 2, residuals[1:] * residuals[:-1]
    by_level, by_rise = _basis(level), _basis(level - level.min())
    noise, discrepancy = np.full((2, len(residuals)), square)
    for _ in range(_REWEIGHINGS):
        noise = _fitted(by_level, halved, noise) + _LEAST_SHARE * halved.mean() + 1e-12 * square
    scaled = residuals / np.sqrt(noise)
    if scaled[1:] @ scaled[:-1] < _SIGNIFICANT * scaled @ scaled / np.sqrt(len(scaled)):
        return Variances(noise, 0 * noise, 1.0)
    for _ in range(_REWEIGHINGS):
        discrepancy = _fitted(by_rise, products, noise + discrepancy)
    length = correlation_length(residuals / np.sqrt(noise + discrepancy))
    return Variances(noise, discrepancy, length)


def _basis(level: Values) -> Float[np.ndarray, "M 2"]:
    return np.column_stack([np.ones_like(level), level**2 / max(np.mean(level**2), 1e-300)])


def _fitted(basis: np.ndarray, pairs: Values, scatter: Values) -> Values:
    """a + b level^2 through a value for each pair of neighbours, whose errors go as `scatter`."""
    from scipy.optimize import nnls  # slow to load

    between, sizes = (basis[1:] + basis[:-1]) / 2, (scatter[1:] + scatter[:-1]) / 2
    unit = sizes.mean()
    return unit * basis @ nnls(between * (unit / sizes)[:, None], pairs / sizes)[0]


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
