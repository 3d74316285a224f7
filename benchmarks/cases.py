"""The reference data, read from the folder that a benchmark is given, and shared timing."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import mde_jax as mde

jax.config.update("jax_enable_x64", True)


def reference(data: Path, name: str, part: str = "train") -> mde.Runs:
    folder = data / name
    forcing = folder / ("changed_rain/rain.csv" if part == "changed_rain" else "forcing.csv")
    tables = (folder / part / "params.csv", folder / part / "outputs.csv")
    return mde.read_runs(*tables, forcing=forcing, bounds=folder / "bounds.csv")


def camels(data: Path, start: str, days: int) -> np.ndarray:
    """Rain and potential evapotranspiration."""
    table = np.loadtxt(data / "camels_01031500.csv", str, delimiter=",", skiprows=1)
    return table[list(table[:, 0]).index(start) :][:days, 1:3].astype(float)


def rmse(errors: np.ndarray, axis: int | None = None) -> Any:
    return np.sqrt(np.mean(np.square(errors), axis=axis))


def once(function: Callable[..., Any], *arguments: Any) -> float:
    began = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return time.perf_counter() - began


def seconds(function: Callable[..., Any], *arguments: Any, budget: float = 0.5) -> float:
    """The median of at least three calls, after one to compile."""
    once(function, *arguments)
    times: list[float] = []
    while len(times) < 3 or sum(times) < budget:
        times.append(once(function, *arguments))
    return float(np.median(times))
