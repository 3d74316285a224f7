"""Outputs as NetCDF or Parquet, with a dimension for the place."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._base import atomic_path, atomic_write, import_extra
from .._runs import Clock, Runs, key
from .tables.headings import time_rank, with_unit
from .tables.netcdf import OUTPUT_NAME

_MOST_QUANTITIES = 20  # more first words than these are places themselves
_MOST_APART = 8  # outputs in one unit that still get a variable each
_ROWS_AT_ONCE = 2**20
_CHUNK_VALUES = (2**9, 2**16)  # in between, a chunk is as long as the shortest run
_UNIT_WORDS = {"s": "seconds", "min": "minutes", "h": "hours", "d": "days"}


class OutputFile(NamedTuple):
    """What is to be written. `runs` gives the outputs' names, units and coordinates."""

    runs: Runs
    run_names: Sequence[str]
    layers: dict[str, Float[np.ndarray, "n N p"]]  # by the suffix of their names: "", "_lower"
    times: list[Float[np.ndarray, " N"]]  # for each run, or one for all
    lengths: Int[np.ndarray, " n"]
    clock: Clock
    as_dates: bool


class _Variable(NamedTuple):
    """Its outputs are called `quantity`, followed by one of the `places` if it has any."""

    quantity: str
    places: list[str]
    columns: list[int]


def _variables(runs: Runs) -> list[_Variable]:
    parts = [name.partition(" ") for name in runs.output_names]
    words = Counter(word for word, _, place in parts if place and place == place.strip())
    quantities = {word for word, uses in words.items() if word and uses > 1}
    quantities = quantities if len(quantities) <= _MOST_QUANTITIES else set()
    groups = defaultdict(list)
    for column, ((word, _, place), unit) in enumerate(zip(parts, runs.output_units, strict=True)):
        groups[word if place and word in quantities else "", unit].append(column)
    variables = []
    for (word, _), columns in groups.items():
        names = [runs.output_names[column] for column in columns]
        is_mapped = runs.coordinates is not None and np.isfinite(runs.coordinates[columns]).any()
        if word:
            variables.append(_Variable(word, [parts[column][2] for column in columns], columns))
        elif is_mapped or len(columns) > _MOST_APART:
            variables.append(_Variable("", names, columns))
        else:
            variables += [_Variable(name, [], [x]) for name, x in zip(names, columns, strict=True)]
    return variables


def write_netcdf(path: Path, content: OutputFile) -> None:
    netcdf = import_extra("netCDF4", "netcdf")
    with atomic_path(path) as partial:
        try:
            with netcdf.Dataset(partial, "w") as file:
                _fill(file, content)
        except RuntimeError as error:  # how the library reports a full disk
            raise OSError(f"Cannot write {path} ({error}). Check the room on the disk.") from None


def _fill(file: Any, content: OutputFile) -> None:
    runs, clock, times = content.runs, content.clock, content.times[0]
    _add_texts(file, "run", content.run_names)
    file.createDimension("time", len(times))
    unit = _UNIT_WORDS.get(clock.unit or "", clock.unit or "")
    about = {"units": unit}
    if clock.is_dated:
        about = {"units": f"{unit} since {clock.origin}", "calendar": clock.calendar}
    if content.times[1:]:  # a file has one axis of time, so each run counts from its own start
        step = times[1] - times[0] if len(times) > 1 else 0
        starts = [each[0] - step for each in content.times]
        _add_numbers(file, "start", "run", starts, about)
        times, about = times - starts[0], {"units": unit}
    _add_numbers(file, "time", "time", times, about | {"axis": "T"})
    for variable in _variables(runs):
        name = _free_name(file, variable.quantity or "value", content.layers)
        dims, about = ("run", "time"), {"units": runs.output_units[variable.columns[0]]}
        if variable.places:
            dims, about = (*dims, f"{name}_place"), about | _add_places(file, name, variable, runs)
        least, most = (max(1, size // len(variable.columns)) for size in _CHUNK_VALUES)
        steps = min(max(int(content.lengths.min()), least), len(times))
        steps = math.ceil(steps / math.ceil(steps / most))  # in equal parts, which waste no room
        chunk = [1, steps, len(variable.places)][: len(dims)]
        pattern = f"{variable.quantity} *".lstrip() if variable.places else variable.quantity
        for suffix, values in content.layers.items():
            stored = file.createVariable(
                name + suffix, "f8", dims, fill_value=np.nan, chunksizes=chunk
            )
            _describe(stored, about | {OUTPUT_NAME: pattern + suffix})
            for row, length in enumerate(content.lengths):  # a chunk never written takes no room
                block = values[row, :length][:, variable.columns]
                stored[row, :length] = block if variable.places else block[:, 0]


def _add_places(file: Any, name: str, variable: _Variable, runs: Runs) -> dict[str, str]:
    """Returns the attributes that tie a variable to them."""
    dim = f"{name}_place"
    _add_texts(file, dim, variable.places)
    if runs.coordinates is None:
        return {}
    for axis, values in zip("xy", runs.coordinates[variable.columns].T, strict=True):
        _add_numbers(file, f"{name}_{axis}", dim, values, {"axis": axis.upper()})
    return {"coordinates": f"{name}_x {name}_y"}


def _add_texts(file: Any, dim: str, texts: Sequence[str]) -> None:
    file.createDimension(dim, len(texts))
    file.createVariable(dim, str, (dim,))[:] = np.array(texts, object)


def _add_numbers(file: Any, name: str, dim: str, values: Any, about: dict[str, str]) -> None:
    stored = file.createVariable(name, "f8", (dim,))
    stored[:] = values
    _describe(stored, about)


def _describe(variable: Any, about: dict[str, str]) -> None:
    variable.setncatts({name: text for name, text in about.items() if text})


def _free_name(file: Any, quantity: str, suffixes: Any) -> str:
    """One that NetCDF allows, and that is read as no run, time or bound."""
    stem = re.sub(r"\W+", "_", quantity, flags=re.ASCII).strip("_")[:100]
    is_special = key(stem) in ("outputs", "forcing") or stem.endswith(("_bnds", "_bounds"))
    if not stem[:1].isalpha() or is_special or time_rank(f"{stem}_place"):
        stem = f"value_{stem}_".replace("__", "_")
    names = (f"{stem}{number if number > 1 else ''}" for number in count(1))
    ends = (*suffixes, "_place", "_x", "_y")
    return next(x for x in names if not any(x + end in file.variables for end in ends))


def write_parquet(path: Path, content: OutputFile) -> None:
    arrow, parquet = import_extra("pyarrow", "parquet"), import_extra("pyarrow.parquet", "parquet")
    tables = _long_form(arrow, content)
    first = next(tables)
    with atomic_write(path) as file, parquet.ParquetWriter(file, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def _long_form(arrow: Any, content: OutputFile) -> Iterator[Any]:
    """A row for each run and time and, if the outputs have places, for each output."""
    runs, clock, variables = content.runs, content.clock, _variables(content.runs)
    labels = _place_columns(runs, variables) if any(x.places for x in variables) else {}
    width = len(runs.output_names) if labels else 1
    owners = np.repeat(np.arange(len(content.lengths)), content.lengths)
    steps = np.concatenate([np.arange(length) for length in content.lengths])
    every, stride = np.array(content.times), max(1, _ROWS_AT_ONCE // width)

    def coded(texts: Sequence[str], rows: np.ndarray) -> Any:
        return arrow.array(texts, arrow.string()).dictionary_encode().take(rows)

    for begin in range(0, len(steps), stride):
        run, step = owners[begin : begin + stride], steps[begin : begin + stride]
        times = np.repeat(every[run % len(every), step], width)
        columns = {"run": coded(content.run_names, np.repeat(run, width))}
        if content.as_dates and not clock.zone:
            columns["time"] = clock.datetimes(times)
        else:  # a timestamp would lose the offset of the origin
            columns[clock.heading] = times
        output = np.tile(np.arange(width), len(run))
        for name, cells in labels.items():
            columns[name] = coded(cells, output) if isinstance(cells, list) else cells[output]
        for suffix, layer in content.layers.items():
            values = layer[run, step]
            if labels:
                columns[f"value{suffix}"] = values.ravel()
                continue
            for name, unit, own in zip(runs.output_names, runs.output_units, values.T, strict=True):
                columns[with_unit(name + suffix, unit)] = own
        if len(columns) < 2 + len(content.layers) * len(runs.output_names) and not labels:
            raise ValueError("An output is named like the column 'run' or 'time'. Rename it.")
        yield arrow.table(columns)


def _place_columns(runs: Runs, variables: list[_Variable]) -> dict[str, Any]:
    quantities, places = [""] * len(runs.output_names), [""] * len(runs.output_names)
    for variable in variables:
        for column, place in zip(variable.columns, variable.places or [""], strict=True):
            quantities[column], places[column] = variable.quantity, place
    x, y = np.full((2, len(places)), np.nan) if runs.coordinates is None else runs.coordinates.T
    units = list(runs.output_units)
    return {"variable": quantities, "place": places, "x": x, "y": y, "unit": units}
