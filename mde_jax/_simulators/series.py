"""What one run gives, and its file."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base import atomic_write

SERIES = "series.npz"


class Series(NamedTuple):
    times: Float[np.ndarray, " N"]
    values: Float[np.ndarray, "N p"]
    names: tuple[str, ...]
    time_unit: str | None = None
    time_origin: str | None = None

    def save(self, path: Path) -> None:
        labels = json.dumps([self.names, self.time_unit, self.time_origin])
        with atomic_write(path) as file:
            np.savez(file, times=self.times, values=self.values, labels=np.array(labels))

    @classmethod
    def load(cls, path: Path) -> "Series":
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            names, unit, origin = json.loads(str(arrays["labels"]))
            return cls(arrays["times"], arrays["values"], tuple(names), unit, origin)

    def defect(self) -> str | None:
        """Why this is no usable result, judged by itself."""
        if self.values.size == 0:
            return "gave no values"
        if not (np.isfinite(self.times).all() and (np.diff(self.times) > 0).all()):
            return "gave times that do not increase"
        for step, column in np.argwhere(~np.isfinite(self.values))[:1]:
            value = "NaN" if np.isnan(self.values[step, column]) else "infinity"
            return f"gave {value} for {self.names[column]!r} at time {self.times[step]:g}"
        return None

    def stops_before(self, end: float) -> bool:
        """A solver that picks its own steps may end within a step of the others."""
        step = self.times[-1] - self.times[-2] if len(self.times) > 1 else 0.0
        return bool(end - self.times[-1] > 0.99 * step)

    def at(self, times: Float[np.ndarray, " M"]) -> Float[np.ndarray, "M p"]:
        """Linear interpolation; NaN beyond the ends, rounding of the times aside."""
        slack = 1e-4 * np.diff(self.times).min() if len(self.times) > 1 else 0.0
        inside = (times >= self.times[0] - slack) & (times <= self.times[-1] + slack)
        columns = [np.interp(times, self.times, column) for column in self.values.T]
        return np.where(inside[:, None], np.stack(columns, axis=1), np.nan)
