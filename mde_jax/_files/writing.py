"""CSV files that these readers and spreadsheets both read as meant."""

import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from .._base import as_names, atomic_write
from .axis import Axis
from .headings import escape
from .measured import Observable

Target = str | os.PathLike[str]

_PLAIN = re.compile(r"[\w.+'-][\w.:+()\[\]/%'-]*|")
_NUMBER = ",%.12g"  # well past any emulator's accuracy, and twice as fast as all 17 digits


def write_table(path: Target, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Text stays text, numbers keep every digit, and None and NaN are left empty."""

    def lines() -> Iterator[str]:
        for row in chain([header], rows):
            if len(row) != len(header):
                raise ValueError(f"A row for {path} has {len(row)} cells; give {len(header)}.")
            yield ",".join(map(_cell, row))

    _write(path, lines())


def write_params(
    path: Target, run_names: Sequence[str] | None, param_names: Sequence[str], values: Any
) -> None:
    rows = np.asarray(values, np.float64).tolist()
    runs = as_names(run_names, len(rows), "run_names", "run")
    write_table(path, ["run", *param_names], ([r, *v] for r, v in zip(runs, rows, strict=True)))


def write_outputs(
    path: Target,
    runs: Observable,
    run_names: Sequence[str],
    outputs: Any,
    *,
    bands: Mapping[str, Any] | None = None,
) -> None:
    """A column per run, or long form for several outputs, on the times of `runs`.

    `bands` holds arrays shaped like `outputs`: {"lower": ...} puts a column "<name>_lower" beside
    each column of values.
    """
    names, axis = runs.output_names, Axis.of(runs)
    shape = (len(run_names), len(runs.times), len(names))
    layers = [np.atleast_3d(np.asarray(layer)) for layer in (outputs, *(bands or {}).values())]
    for layer in layers:
        if layer.shape != shape:
            raise ValueError(f"The values for {path} have shape {layer.shape}; give {shape}.")
    values = np.stack(layers, axis=-1)
    suffixes = ["", *(f"_{band}" for band in bands or ())]
    is_dated = axis.origin and axis.unit
    times = axis.dates(runs.times) if is_dated else list(map(_cell, np.asarray(runs.times)))
    if len(names) == 1:
        header = ["time", *(run + suffix for run in run_names for suffix in suffixes)]
        lines = _numbers(times, values.swapaxes(0, 1))
    else:
        header = ["run", "time", *(name + suffix for name in names for suffix in suffixes)]
        lines = chain.from_iterable(
            _numbers([f"{run},{time}" for time in times], block)
            for run, block in zip(map(_cell, run_names), values, strict=True)
        )
    _write(path, chain([",".join(map(_cell, header))], lines))


def _numbers(labels: Sequence[str], block: np.ndarray) -> Iterator[str]:
    rows = block.reshape(len(labels), -1)
    layout = _NUMBER * rows.shape[1]
    for label, row in zip(labels, rows, strict=True):
        yield label + (layout % tuple(row.tolist())).replace("nan", "")


def _cell(value: Any) -> str:
    if isinstance(value, str):
        text = escape(value)
        # Quoted also where another locale's separator could start a formula mid-name.
        return text if _PLAIN.fullmatch(text) else '"' + text.replace('"', '""') + '"'
    if isinstance(value, bool | np.bool_ | int | np.integer):
        return str(value)
    return "" if value is None or math.isnan(value) else repr(float(value)).removesuffix(".0")


def _write(path: Target, lines: Iterable[str]) -> None:
    if Path(path).suffix.lower() in (".xlsx", ".xls", ".nc", ".npz"):
        raise ValueError(f"Cannot write {path}: tables are written as CSV. Name it .csv.")
    with atomic_write(path) as file:
        file.writelines(f"{line}\n".encode() for line in lines)
