"""How much each measured value counts."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from ..posing.residuals import residual_variances
from .surrogate import Values

_FINEST = 3e-3  # of a gauge's spread: measurements free of noise would else never be met
_FIRST_ERROR = 0.05  # of a gauge's spread, until there is a fit to tell


class Weights(NamedTuple):
    """`variance` is what the residuals show, and 1 / `weights` what the objective assumes."""

    weights: Values
    variance: Values


class FitTarget(NamedTuple):
    """The measured values, one of `gauges` after the other, each in the order of time."""

    measured: Values
    gauges: Sequence[slice]
    objective: Literal["likelihood", "nse", "least_squares"] = "likelihood"

    @property
    def spread(self) -> Values:
        """Each value's gauge's variance. One that never moved goes by its level."""
        spread = np.empty_like(self.measured)
        for rows in self.gauges:
            values = self.measured[rows]
            spread[rows] = values.var() if np.ptp(values) else values[0] ** 2 or 1.0
        return spread

    def first_weights(self) -> Weights:
        variance = _FIRST_ERROR**2 * self.spread
        return Weights(1 / variance, variance)

    def hopeful(self, weights: Weights, fitted: Values, least: float) -> Weights:
        """Raised until the misfit counts for `least`, but for no more than one for each value."""
        errors = (fitted - self.measured) ** 2 + _FIRST_ERROR**2 * self.spread
        factor = min(least, len(errors)) / (errors @ weights.weights)
        return weights._replace(weights=max(factor, 1) * weights.weights)

    def weights(self, fitted: Values, roughness: Values) -> Weights:
        """Where noise is all that is left, the likelihood weighs by it. Where the model itself
        misses, it weighs as the NSE does, so that no peak and no gauge is given up.

        `roughness` is the variance of the simulator's own noise.
        """
        spread = self.spread
        noise, discrepancy, correlated = np.empty((3, len(fitted)))
        for rows in self.gauges:
            found = residual_variances(self.measured[rows] - fitted[rows], fitted[rows])
            noise[rows] = found.noise + _FINEST**2 * spread[rows]
            discrepancy[rows] = found.length * found.discrepancy
            correlated[rows] = np.mean(found.discrepancy / (found.discrepancy + noise[rows]))
        noise += roughness
        variance = noise + discrepancy
        if self.objective == "least_squares":
            return Weights(np.full_like(variance, 1 / variance.mean()), variance)
        # The NSE gives each gauge the same say, however often it was read.
        for rows in self.gauges:
            spread[rows] *= (rows.stop - rows.start) * len(self.gauges) / len(fitted)
        if self.objective == "nse":
            return Weights(1 / (np.mean(variance / spread) * spread), variance)
        share, even = np.mean(correlated) ** 2, np.mean(discrepancy / spread) * spread
        return Weights(1 / (variance + share * (even - discrepancy)), variance)
