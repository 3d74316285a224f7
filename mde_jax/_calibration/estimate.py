"""Calibrated parameters with their uncertainty, whichever search found them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._runs import Space

LEVEL = 0.9


class Estimate(NamedTuple):
    """`std` is 0 for a parameter that is fixed, a whole number or a category.

    Attributes:
        before: the uncalibrated values.
        intervals: that hold `level` of the posterior, or of its linearisation unless `is_sampled`.
    """

    space: Space
    before: Float[np.ndarray, " d"]
    params: Float[np.ndarray, " d"]
    std: Float[np.ndarray, " d"]
    intervals: Float[np.ndarray, "d 2"]
    varied: Bool[np.ndarray, " d"]
    at_bounds: tuple[str, ...]
    unidentified: tuple[str, ...]
    converged: bool
    level: float = LEVEL
    is_sampled: bool = False

    @property
    def free(self) -> Bool[np.ndarray, " d"]:
        """Those that vary continuously."""
        return self.varied & ~self.space.discrete

    def notes(self, column: int) -> list[str]:
        name = self.space.names[column]
        marks = {
            "fixed": not self.varied[column],
            "each value tried": self.varied[column] and not self.free[column],
            "on a bound": name in self.at_bounds,
            "not identified": name in self.unidentified,
        }
        return [mark for mark, holds in marks.items() if holds]

    def table(self) -> str:
        width, lines = max(map(len, self.space.names)), []
        for column, name in enumerate(self.space.names):
            notes = [f"+- {self.std[column]:.2g}"] * bool(self.free[column]) + self.notes(column)
            value = self.space.show(column, self.params[column], 5)
            lines.append(f"{name:<{width}}  {value:<10} {', '.join(notes)}")
        return "\n".join(lines)
