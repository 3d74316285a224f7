"""Between a campaign and the readers and writers of users' files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from .. import _files
from .._base import as_numbers, require_at_most
from .._files import MAX_TABLE_BYTES, Parameters, decode_text, read_labelled_params
from .._files import read_series as read_columns
from .._runs import Runs, listed, match
from .results import Results
from .series import Series

Names = Sequence[str] | None


def read_text(path: Path) -> str:
    require_at_most(path.stat().st_size, MAX_TABLE_BYTES, f"bytes in {path}", "Check the path.")
    try:
        text = decode_text(path, None)[0].lstrip("\ufeff").rstrip("\x1a")
    except ValueError:
        raise ValueError(f"{path} is damaged or not text. Save it again as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def positions(wanted: Sequence[str], given: Sequence[str], owner: str) -> list[int]:
    """Where each wanted parameter is among the given, none of which may be left over."""
    places = match(wanted, given)
    if absent := [name for name, place in zip(wanted, places, strict=True) if place is None]:
        raise ValueError(
            f"{owner} needs the parameter {listed(absent)}, but the table has {listed(given)}. "
            "Add the column, or mend the name."
        )
    if unused := [name for place, name in enumerate(given) if place not in places]:
        raise ValueError(
            f"{owner} does not use {listed(unused)}, which would have no effect. "
            "Drop the column, or use it in the job."
        )
    return [place for place in places if place is not None]


def read_params(params: Any) -> tuple[Float[np.ndarray, "n d"], Names, Names]:
    """The values, and the names of columns and of rows where the table has them."""
    if isinstance(params, Parameters):
        return params.values, params.param_names, params.run_names
    is_labelled = hasattr(params, "iloc") or hasattr(params, "dims")
    if is_labelled or not (hasattr(params, "shape") or isinstance(params, list | tuple)):
        rows, columns, values = read_labelled_params(params, None, _files.Options())
        return values, columns, rows
    values = as_numbers(params, "params")
    if values.ndim != 2 or not values.size:
        raise ValueError(f"`params` has shape {values.shape}; give (runs, parameters).")
    return values, None, None


def check_reading(reading: dict[str, Any]) -> None:
    _files.Options(**reading)


def read_output(
    path: Path, columns: Sequence[str], start: str | None, reading: dict[str, Any]
) -> Series:
    options = _files.Options(**reading)
    # Every run must count from the same moment, whichever rows it wrote.
    if start is None and read_columns(path, "outputs", (), options)[0].stamps.is_dated:
        raise ValueError(
            f"wrote dates in {path}. In the job file, set `start` to the date of time 0, "
            "and `time_unit`"
        )
    record = _files.read_run_output(path, columns or None, time_origin=start, options=options)
    return Series(*record, options.time_unit, start)


def as_runs(results: Results, indices: list[int], reading: dict[str, Any]) -> Runs:
    """By way of `read_runs`, so that forcing and bounds mean here what they mean there."""
    manifest, example, times = results.manifest, results.good[indices[0]], results.times()
    names = [manifest.run_names[index] for index in indices]
    params = {
        "params": [manifest.params[index] for index in indices],
        "run_names": names,
        "param_names": manifest.param_names,
    }
    outputs = {
        "outputs": np.atleast_3d(results.outputs(indices, times)),
        "times": times,
        "run_names": names,
        "output_names": example.names,
    }
    clock: dict[str, Any] = {"time_unit": example.time_unit, "start": example.time_origin}
    given = {key: value for key, value in reading.items() if value is not None}
    return _files.read_runs(params, outputs, **(clock | given))


def write_runs(runs: Runs, params: Path, outputs: Path) -> None:
    _files.write_outputs(outputs, runs, runs.run_names, runs.outputs)
    _files.write_params(params, runs.run_names, runs.param_names, runs.params)
