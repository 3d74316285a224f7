"""The parameter space: each parameter's range and kind, and the map to the unit cube."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._base import as_bounds, as_names
from .levels import as_levels, require_levels
from .names import bare, key, listed, match

_SCALES = {
    **dict.fromkeys(("", "linear", "lin"), "linear"),
    **dict.fromkeys(("log", "log10", "ln", "logarithmic"), "log"),
    **dict.fromkeys(("integer", "int"), "integer"),
}

# (lower, upper), (lower, upper, scale), or the levels of a category.
BoundsRow = tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Space:
    """A category's values are the positions of its levels, and its scale is "linear".

    Attributes:
        left_out: pairs of a column and a level's position that are not to be explored.
    """

    names: tuple[str, ...]
    bounds: Float[np.ndarray, "d 2"]
    scales: tuple[str, ...]
    levels: tuple[tuple[str, ...], ...]
    left_out: frozenset[tuple[int, int]] = frozenset()

    def __post_init__(self) -> None:
        for name, (lower, upper), scale in zip(self.names, self.bounds, self.scales, strict=True):
            span = f"its bounds are {lower:g} to {upper:g}"
            if scale == "log" and lower <= 0:
                raise ValueError(
                    f"{name!r} has a log scale, but {span}. Keep them above 0, or make it linear."
                )
            if scale == "integer" and (lower % 1 or upper % 1):
                raise ValueError(f"{name!r} is a whole number, but {span}. Make them whole.")

    @classmethod
    def of(cls, runs: Any) -> "Space":
        return cls(runs.param_names, runs.bounds, runs.scales, runs.levels)

    @property
    def logged(self) -> Bool[np.ndarray, " d"]:
        return np.array(self.scales) == "log"

    @property
    def categorical(self) -> Bool[np.ndarray, " d"]:
        return np.array([bool(texts) for texts in self.levels])

    @property
    def discrete(self) -> Bool[np.ndarray, " d"]:
        """The whole numbers and the categories."""
        return self.categorical | (np.array(self.scales) == "integer")

    def values(self, column: int) -> Sequence[int]:
        """All that a discrete parameter may take."""
        every = range(int(self.bounds[column, 0]), int(self.bounds[column, 1]) + 1)
        if not self.levels[column]:
            return every
        return [value for value in every if (column, value) not in self.left_out]

    def from_unit(self, unit: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
        """Equal parts of the cube go to equal ranges, ratios, or numbers of values."""
        lower, upper = self._warped(self.bounds.T)
        params = lower + unit * (upper - lower)
        logged = self.logged
        params[:, logged] = np.clip(np.exp(params[:, logged]), *self.bounds[logged].T)
        for column in np.flatnonzero(self.discrete).tolist():
            values = self.values(column)
            places = np.clip(np.floor(unit[:, column] * len(values)), 0, len(values) - 1)
            is_category = bool(self.levels[column])
            params[:, column] = np.take(values, places.astype(int)) if is_category else places
            params[:, column] += 0 if is_category else values[0]
        return params

    def to_unit(self, params: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
        """A discrete value goes to the middle of its part, and a fixed parameter to 0.5."""
        lower, upper = self._warped(self.bounds.T)
        width = upper - lower + self.discrete
        shifted = self._warped(params) - lower + self.discrete / 2
        unit = np.where(width > 0, shifted / np.where(width > 0, width, 1), 0.5)
        for column in {column for column, _ in self.left_out}:
            values = self.values(column)
            unit[:, column] = (np.searchsorted(values, params[:, column]) + 0.5) / len(values)
        return unit

    def _warped(self, params: np.ndarray) -> np.ndarray:
        return np.where(self.logged, np.log(np.maximum(params, np.finfo(float).tiny)), params)

    def require_values(self, params: Float[np.ndarray, "n d"], run_names: Sequence[str]) -> None:
        """They may be out of bounds, but must be of their kind."""
        require_levels(params, self.names, self.levels)
        wrong = (self.logged & (params <= 0)) | (self.discrete & (params % 1 != 0))
        for row, column in np.argwhere(wrong)[:1].tolist():
            kind = "above 0" if self.logged[column] else "a whole number"
            raise ValueError(
                f"{self.names[column]!r} is {params[row, column]:g} in {run_names[row]!r}, but on "
                f"its {self.scales[column]} scale it must be {kind}. Mend it, or make it linear."
            )

    def named(self, params: Float[np.ndarray, " d"]) -> dict[str, float | str]:
        """One set by name, with the text of each level."""
        triples = zip(self.names, self.levels, np.asarray(params).tolist(), strict=True)
        return {name: texts[int(value)] if texts else value for name, texts, value in triples}

    def show(self, column: int, value: float, digits: int = 4) -> str:
        if texts := self.levels[column]:
            return texts[int(value)]
        return f"{value:.{15 if self.scales[column] == 'integer' else digits}g}"

    def span(self, column: int) -> str:
        if texts := self.levels[column]:
            return ", ".join(texts[value] for value in self.values(column))
        scale = self.scales[column]
        ends = " to ".join(self.show(column, end) for end in self.bounds[column])
        return ends if scale == "linear" else f"{ends} ({scale})"


def as_scale(scale: Any, name: str) -> str:
    if (found := _SCALES.get(key(str(scale or "")))) is None:
        raise ValueError(f"The scale of {name!r} is {scale!r}; give linear, log or integer.")
    return found


def is_category(row: Any) -> bool:
    """Whether a row of bounds lists levels."""
    cells = [row] if isinstance(row, str) else row if _is_list(row) else ()
    return len(cells) > 0 and all(isinstance(cell, str) for cell in cells)


def split_scale(row: Any) -> tuple[Any, str | None]:
    if isinstance(row, tuple | list) and len(row) == 3 and isinstance(row[2], str):
        return (row, None) if is_category(row) else (row[:2], row[2])
    return row, None


def as_rows(bounds: Any) -> tuple[list[str] | None, Any]:
    """The names, if any, and rows of `bounds`: a list, a dict, or a data frame of bounds."""
    if hasattr(bounds, "keys") and not hasattr(bounds, "columns"):
        return [str(name) for name, _ in bounds.items()], [row for _, row in bounds.items()]
    headings = {bare(str(name)): name for name in getattr(bounds, "columns", ())}
    if not {"scale", "levels", "name"} & headings.keys() or not {"lower", "upper"} <= {*headings}:
        return None, np.asarray(bounds) if headings or hasattr(bounds, "dims") else bounds
    columns = {word: list(bounds[heading]) for word, heading in headings.items()}
    rows = []
    for place, pair in enumerate(zip(columns["lower"], columns["upper"], strict=True)):
        scale, texts = (columns[x][place] if x in columns else None for x in ("scale", "levels"))
        row = (*pair, scale) if isinstance(scale, str) else pair
        rows.append(texts if isinstance(texts, str) and texts.strip() else row)
    names = columns.get("name", list(getattr(bounds, "index", [None])))
    return (names if all(isinstance(name, str) for name in names) else None), rows


def kinds(
    bounds: Any, names: Sequence[str], scales: Any = None, levels: Any = None
) -> tuple[Any, tuple[str, ...], tuple[tuple[str, ...], ...]]:
    """Each parameter's plain bounds, scale and levels. What a row of `bounds` says comes first."""
    scales = [as_scale(*x) for x in zip(_for_each(scales, names, "scales"), names, strict=True)]
    levels = [as_levels(*x) for x in zip(_for_each(levels, names, "levels"), names, strict=True)]
    found, rows = as_rows(bounds)
    if found is not None:
        rows = _for_each(dict(zip(found, rows, strict=True)), names, "bounds")
    if _is_list(rows) and len(rows) == len(names):
        rows = list(rows)
        for column, (name, row) in enumerate(zip(names, rows, strict=True)):
            if is_category(row):
                levels[column] = as_levels(row, name)
            elif row is None and not levels[column]:
                raise ValueError(f"`bounds` has nothing for {name!r}. Give its (lower, upper).")
            rows[column], scale = split_scale(row)
            scales[column] = scales[column] if scale is None else as_scale(scale, name)
            if levels[column]:
                rows[column] = 0, len(levels[column]) - 1
    scales = ["linear" if texts else scale for scale, texts in zip(scales, levels, strict=True)]
    return rows, tuple(scales), tuple(levels)


def declared(bounds: Any, names: Sequence[str] | None = None) -> Space:
    """The space that `bounds` spell out."""
    found, rows = as_rows(bounds)
    if isinstance(rows, str) or not _is_list(rows) or not len(rows):
        bounds = rows = as_bounds(rows)
    names = as_names(names or found, len(names or rows), "bounds", "param")
    rows, scales, levels = kinds(bounds, names)
    return Space(names, as_bounds(rows, names), scales, levels)


def _for_each(given: Any, names: Sequence[str], argument: str) -> list[Any]:
    """From a dict by name, or a list with an entry for each parameter."""
    found: list[Any] = [None] * len(names)
    if isinstance(given, Mapping):
        for name, place in zip(given, match(list(map(str, given)), names), strict=True):
            if place is None:
                raise ValueError(
                    f"`{argument}` names {name!r}, but the parameters are {listed(names)}."
                )
            found[place] = given[name]
    elif given is not None:
        if isinstance(given, str) or not _is_list(given) or len(given) != len(names):
            raise ValueError(
                f"`{argument}` is {given!r:.80}; give a dict by name, or a list with an entry "
                f"for each of {listed(names)}."
            )
        found = list(given)
    return found


def _is_list(given: Any) -> bool:
    return np.iterable(given) and hasattr(given, "__len__")
