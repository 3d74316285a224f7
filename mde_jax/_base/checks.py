"""Checks on users' arguments, made in Python before any array is traced."""

from collections import Counter
from collections.abc import Sequence
from importlib import import_module
from statistics import NormalDist
from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Float


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, from the '{extra}' extra: "
            f'run pip install ".[{extra}]" in the mde-jax checkout.'
        ) from error


def as_numbers(value: Any, argument: str) -> Float[np.ndarray, "..."]:
    """A float64 copy; masked entries become NaN."""
    try:
        if np.asarray(value).dtype.kind in "cmM":
            raise TypeError("it holds dates or complex numbers")
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(value.astype(np.float64), np.nan)
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{argument}` must be a rectangular array of real numbers ({error}). "
            "For tables and dates use read_runs."
        ) from None


def as_names(names: Sequence[str] | None, count: int, argument: str, stem: str) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{stem}{index + 1}" for index in range(count))
    names = (names,) if isinstance(names, str) else tuple(str(name) for name in names)
    if len(names) != count:
        raise ValueError(f"`{argument}` has {len(names)} names; give {count}.")
    for name, uses in Counter(names).items():
        if uses > 1:
            raise ValueError(f"`{argument}` has {name!r} {uses} times; make the names distinct.")
    return names


def require_finite(
    values: Float[np.ndarray, "..."], argument: str, *axes: tuple[str, Sequence[Any]]
) -> None:
    """Name the first NaN or inf by a (word, labels) pair for each axis."""
    bad = np.argwhere(~np.isfinite(values))
    if len(bad):
        index = tuple(bad[0])
        where = ", ".join(
            f"{word} {labels[i]!r}" for (word, labels), i in zip(axes, index, strict=True)
        )
        raise ValueError(f"`{argument}` is {values[index]} at {where}. Give a finite number there.")


def as_bounds(bounds: Any, names: Sequence[str] | None = None) -> Float[np.ndarray, "d 2"]:
    bounds = as_numbers(bounds, "bounds")
    if bounds.ndim != 2 or bounds.shape[1] != 2 or (names and len(bounds) != len(names)):
        rows = len(names) if names else "parameters"
        raise ValueError(
            f"`bounds` has shape {bounds.shape}; give ({rows}, 2), a (lower, upper) row each."
        )
    names = as_names(names, len(bounds), "param_names", "param")
    require_finite(bounds, "bounds", ("parameter", names), ("side", ("lower", "upper")))
    for name, (lower, upper) in zip(names, bounds, strict=True):
        if lower > upper:
            raise ValueError(f"`bounds` of {name!r} run from {lower:g} to {upper:g}; swap them.")
    return bounds


def half_width(level: float) -> float:
    """Of a central normal interval, in standard deviations."""
    if not 0 < level < 1:
        raise ValueError(f"`level` is {level}; give a share between 0 and 1, such as 0.9.")
    return NormalDist().inv_cdf((1 + level) / 2)


def require_count(count: Any, argument: str, least: int = 1) -> None:
    if not isinstance(count, int | np.integer) or count < least:
        raise ValueError(f"`{argument}` is {count!r}; give a whole number, {least} or more.")
