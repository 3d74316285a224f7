"""What drives one run and what it gives, and their files."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base import atomic_write

SERIES = "series.npz"


class Forcing(NamedTuple):
    """Row `i` holds from `edges[i]` to `edges[i + 1]`. `origin` is the date of the first edge.

    If it `is_moved`, the simulation begins at that date, and not at the model's own start.
    """

    edges: Float[np.ndarray, " _"]
    values: Float[np.ndarray, "N k"]
    names: tuple[str, ...]
    origin: str | None = None
    is_moved: bool = False

    def save(self, path: Path) -> None:
        _save(path, self.edges, self.values, list(self[2:]))

    @classmethod
    def load(cls, path: Path) -> "Forcing":
        edges, values, (names, *rest) = _load(path)
        return cls(edges, values, tuple(names), *rest)


class Series(NamedTuple):
    times: Float[np.ndarray, " N"]
    values: Float[np.ndarray, "N p"]
    names: tuple[str, ...]
    time_unit: str | None = None
    time_origin: str | None = None
    units: Sequence[str] = ()
    continuity: dict[str, float] | None = None  # the errors of its mass balances, as shares

    def save(self, path: Path) -> None:
        _save(path, self.times, self.values, list(self[2:]))

    @classmethod
    def load(cls, path: Path) -> "Series":
        times, values, (names, *rest) = _load(path)
        return cls(times, values, tuple(names), *rest)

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
        step = self.times[-1] - self.times[-2] if len(self.times) > 1 else 1e-9 * abs(end)
        return bool(end - self.times[-1] > 0.99 * step)

    def at(self, times: Float[np.ndarray, " M"]) -> Float[np.ndarray, "M p"]:
        """Linear interpolation; NaN beyond the ends, rounding of the times aside."""
        if np.array_equal(times, self.times[: len(times)]):
            return self.values[: len(times)]
        slack = 1e-4 * np.diff(self.times).min() if len(self.times) > 1 else 0.0
        inside = (times >= self.times[0] - slack) & (times <= self.times[-1] + slack)
        columns = [np.interp(times, self.times, column) for column in self.values.T]
        return np.where(inside[:, None], np.stack(columns, axis=1), np.nan)


def _save(path: Path, times: np.ndarray, values: np.ndarray, labels: list) -> None:
    with atomic_write(path) as file:
        np.savez(file, times=times, values=values, labels=np.array(json.dumps(labels)))


def _load(path: Path) -> tuple[np.ndarray, np.ndarray, list]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
        return arrays["times"], arrays["values"], json.loads(str(arrays["labels"]))
