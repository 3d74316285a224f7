"""The benchmarks' runs, made here or read from a folder of reference data; scores and timing."""

import argparse
import json
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np

import mde_jax as mde
from mde_jax.models import logspm

jax.config.update("jax_enable_x64", True)

ROOT = Path(__file__).parents[1]
SEWER = ROOT / "examples" / "tank"
REFERENCE = ("swmm", "logspm", "office", "storms", "battery", "fair")


def data_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", nargs="?", type=Path, help="reference data, for further rows")
    return parser


def chosen(cases: list[str], asked: list[str] | None, data: Path | None) -> list[str]:
    """Those asked for, or else all that can be had."""
    if asked and not data and (missing := [case for case in asked if case in REFERENCE]):
        raise SystemExit(f"{', '.join(missing)}: give the folder of reference data first.")
    return asked or [case for case in cases if data or case not in REFERENCE]


def reference(data: Path, name: str, part: str = "train") -> mde.Runs:
    folder = data / name
    places = (folder / part / "rain.csv", folder / part / "forcing.csv", folder / "forcing.csv")
    forcing = next(filter(Path.exists, places), places[-1])
    tables = (folder / part / "params.csv", folder / part / "outputs.csv")
    return mde.read_runs(*tables, forcing=forcing, bounds=folder / "bounds.csv")


def logspm_runs(weather: np.ndarray, count: int, seed: int) -> mde.Runs:
    params = mde.design(logspm.BOUNDS, count, seed=seed)
    flows = jax.vmap(logspm.simulate, (0, None))(params, weather)
    days = np.arange(1, len(weather) + 1)
    return mde.Runs(params, flows, days, forcing=weather, bounds=logspm.BOUNDS)


def sewer_runs(count: int, seed: int) -> mde.Runs:
    bounds = np.loadtxt(SEWER / "bounds.csv", delimiter=",", skiprows=1, usecols=(1, 2))
    with tempfile.TemporaryDirectory() as folder:
        campaign = mde.Campaign(SEWER / "job.toml", folder, progress=False)
        files = {"forcing": SEWER / "forcing.csv", "bounds": SEWER / "bounds.csv"}
        return campaign.run(mde.design(bounds, count, seed=seed), **files)


@cache
def load(data: Path | None, name: str, part: str = "train") -> mde.Runs:
    """A reference case, or "sewer" (the example) or "logspm_synthetic" (made-up weather)."""
    if data and name in REFERENCE:
        return reference(data, name, part)
    seed = ("train", "test").index(part)
    if name == "sewer":
        return sewer_runs(32, seed)
    return logspm_runs(logspm.weather(), (50, 200)[seed], seed)


def camels(data: Path, start: str, days: int) -> np.ndarray:
    """Rain and potential evapotranspiration."""
    table = np.loadtxt(data / "camels_01031500.csv", str, delimiter=",", skiprows=1)
    return table[list(table[:, 0]).index(start) :][:days, 1:3].astype(float)


def rmse(errors: np.ndarray, axis: int | None = None) -> Any:
    return np.sqrt(np.mean(np.square(errors), axis=axis))


def covered(errors: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Which values lie inside their 90% intervals."""
    return abs(errors) <= 1.645 * std


def kept(file: Path, compute: Callable[[], Any], *, wanted: bool, again: bool) -> Any:
    """Scores from `file`. If they are missing and `wanted`, they are computed and stored."""
    if again or (wanted and not file.exists()):
        scores = json.dumps(compute())
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(scores)
    return json.loads(file.read_text()) if file.exists() else {}


def table_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def table_head(*cells: str) -> None:
    table_row(*cells)
    print("|---" * len(cells) + "|")


def once(function: Callable[..., Any], *arguments: Any) -> float:
    began = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return time.perf_counter() - began


def seconds(function: Callable[..., Any], *arguments: Any, budget: float = 1.5) -> float:
    """The median of at least three calls, after one to compile."""
    once(function, *arguments)
    times: list[float] = []
    while len(times) < 3 or sum(times) < budget:
        times.append(once(function, *arguments))
    return float(np.median(times))
