"""Writing tables, as CSV that these readers and spreadsheets both read as meant."""

import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from .._base import as_names, atomic_write, import_extra, warn
from .._runs import Clock, Period, Runs, are_defaults, even_step, require_levels, run_lengths
from .array_files import OutputFile, write_netcdf, write_parquet
from .records import Forced, ForcingRecord, ForcingRecords
from .tables.headings import CORNER, escape, with_unit
from .time_series.timeline import usual_start

Target = str | os.PathLike[str]

_PLAIN = re.compile(r"[\w.+'-](?:[\w.:+()\[\]{}\\/%'-]| (?=[\w(\[{\\]))*|")
_NOT_CSV = (".xlsx", ".xls", ".ods", ".nc", ".npz", ".parquet")
_WRITERS = {".nc": write_netcdf, ".parquet": write_parquet}
_EXTRAS = {".nc": ("netCDF4", "netcdf"), ".parquet": ("pyarrow", "parquet")}
_PLACE = ("name", "x", "y")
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
    path: Target,
    run_names: Sequence[str] | None,
    param_names: Sequence[str],
    values: Any,
    levels: Sequence[Sequence[str]] = (),
) -> None:
    """`levels` has the texts of each parameter that is a category, as `Runs` has."""
    require_levels(values, param_names, levels)
    rows = np.asarray(values, np.float64).tolist()
    for column, texts in enumerate(levels):
        for row in rows if texts else ():
            row[column] = texts[int(row[column])]
    runs = as_names(run_names, len(rows), "run_names", "run")
    write_table(path, ["run", *param_names], ([r, *v] for r, v in zip(runs, rows, strict=True)))


def warn_of_failed_sets(path: Target, count: int) -> None:
    """For a table of parameters that holds only the good runs."""
    warn(
        f"{path} leaves out the parameters of {count} failed run{'s' * (count > 1)}, so an "
        "emulator fitted to it cannot warn of where the simulator fails. For that, fit with the "
        "design's own table, or in Python with campaign.runs()."
    )


def write_outputs(
    path: Target,
    runs: Runs,
    run_names: Sequence[str],
    outputs: Any,
    *,
    bands: Mapping[str, Any] | None = None,
    forced: Forced | None = None,
    as_dates: bool = True,
) -> None:
    """A column per run, or long form for several outputs or for runs of different periods.

    A `path` that ends in .nc or .parquet gets that format.

    Args:
        bands: arrays shaped like `outputs`: {"lower": ...} puts a column "<name>_lower" beside
            each column of values.
        forced: the times. By default those of `runs`, with an empty row for an unusual start.
        as_dates: whether times that have an origin are written as dates, or as numbers.
    """
    period, shown, offsets, lengths = forced or Forced(Period.of(runs), runs.clock)
    shape = (len(run_names), len(period.times), len(runs.output_names))
    layers = [np.atleast_3d(np.asarray(layer)) for layer in (outputs, *(bands or {}).values())]
    for layer in layers:
        if layer.shape != shape:
            raise ValueError(f"The values for {path} have shape {layer.shape}; give {shape}.")
    times, suffixes = period.times, ["", *(f"_{x}" for x in bands or ())]
    writer = _WRITERS.get(Path(path).suffix.lower(), _write_text)
    as_dates = (as_dates or writer is write_netcdf) and shown.is_dated
    as_dates = as_dates and shown.calendar == "standard"
    usual = usual_start(times, shown, as_dates) if len(times) > 1 else period.start
    counts = np.full(shape[0], len(times)) if lengths is None else lengths
    if forced is None and outputs is runs.outputs and _is_mostly_padding(runs):
        counts = run_lengths(runs)
    if forced is None and abs(usual - period.start) > 1e-6 * (times[0] - period.start):
        layers = [np.insert(layer, 0, np.nan, axis=1) for layer in layers]
        times, counts = period.edges, counts + 1
    zone = period.clock.zone or shown.zone
    shifts = [0.0] if offsets is None else offsets
    own = [shown.convert(times + shift, period.clock, zone) for shift in shifts]
    named = dict(zip(suffixes, layers, strict=True))
    writer(Path(path), OutputFile(runs, run_names, named, own, counts, shown, as_dates))


def _is_mostly_padding(runs: Runs) -> bool:
    return bool(2 * run_lengths(runs).mean() < len(runs.times))


def _write_text(path: Path, content: OutputFile) -> None:
    runs, run_names, layers, times, lengths, clock, as_dates = content
    corner, show = ("time", clock.dates) if as_dates else (clock.heading, _times)
    shared, pairs = show(times[0]), list(zip(runs.output_names, runs.output_units, strict=True))
    if len(pairs) == len(times) == 1 and lengths.min() == len(shared):
        if pairs[0][1] or not are_defaults(runs.output_names, "output"):
            corner += CORNER + with_unit(*pairs[0])
        header = [corner, *(run + suffix for run in run_names for suffix in layers)]
        lines = _numbers(shared, np.stack(list(layers.values()), axis=-1).swapaxes(0, 1))
    else:
        header = ["run", corner, *(with_unit(a + x, unit) for a, unit in pairs for x in layers)]

        def rows(row: int) -> Iterator[str]:
            count, run = lengths[row], _cell(run_names[row])
            own = show(times[row]) if times[1:] else shared
            values = np.stack([layer[row, :count] for layer in layers.values()], axis=-1)
            return _numbers([f"{run},{time}" for time in own[:count]], values)

        lines = chain.from_iterable(map(rows, range(len(run_names))))
    _write(path, chain([",".join(map(_cell, header))], lines))


def require_writer(path: Target) -> None:
    """So that a missing extra is found before the work, and not after it."""
    if extra := _EXTRAS.get(Path(path).suffix.lower()):
        import_extra(*extra)


def write_ensemble(
    runs: Runs, outputs: Path, params: Path | None, forcing: Path, *, as_dates: bool
) -> list[Path]:
    """All that `read_runs` needs. Returns the files that were written."""
    writers: dict[Path, Callable[[Path], None]] = {
        outputs: lambda x: write_outputs(x, runs, runs.run_names, runs.outputs, as_dates=as_dates)
    }
    if params:
        table = runs.run_names, runs.param_names, runs.params, runs.levels
        writers[params] = lambda path: write_params(path, *table)
    if runs.forcing is not None:
        writers[forcing] = partial(write_forcing, runs=runs, as_dates=as_dates)
    if runs.coordinates is not None and outputs.suffix.lower() not in _WRITERS:
        rows = zip(runs.output_names, *runs.coordinates.T, strict=True)
        writers[coordinates_beside(outputs)] = partial(write_table, header=_PLACE, rows=rows)
    with ExitStack() as writes:  # one file that cannot be replaced must not hold back the others
        for path, write in writers.items():
            writes.callback(write, path)
    return list(writers)


def coordinates_beside(table: Target) -> Path:
    return _beside(table, "coordinates")


def forcing_beside(table: Target) -> Path:
    """Where the forcing that belongs to a table is written: outputs.forcing.csv."""
    return _beside(table, "forcing")


def _beside(table: Target, word: str) -> Path:
    path = Path(table).expanduser()
    return path.parent / f"{path.stem}.{word}.csv"


def write_forcing(path: Target, runs: Runs, *, as_dates: bool = True) -> None:
    """The forcing of `runs`, in long form if it differs by run."""
    assert runs.forcing is not None
    edges, is_by_run = np.append(runs.start, runs.times), runs.forcing.ndim == 3
    pairs = (
        zip(runs.forcing, run_lengths(runs), strict=True)
        if is_by_run
        else [(runs.forcing, len(runs.times))]
    )
    records = [ForcingRecord(edges[: n + 1], values[:n], runs.clock) for values, n in pairs]
    found = ForcingRecords(runs.forcing_names, runs.forcing_units, is_by_run, records)
    write_records(path, runs.run_names, found, as_dates=as_dates)


def write_records(
    path: Target, run_names: Sequence[str], found: ForcingRecords, *, as_dates: bool = True
) -> None:
    """Each row is stamped with the start of its interval. The records share one clock."""
    clock: Clock = found.records[0].clock
    as_dates = as_dates and clock.is_dated and clock.calendar == "standard"

    def rows(run: str, record: ForcingRecord) -> Iterator[str]:
        edges, values, _ = record
        if len(values) > 1 and even_step(edges):
            edges = edges[:-1]
        else:  # an empty row says that each row holds until the next
            values = np.vstack([values, np.nan * values[:1]])
        times = clock.dates(edges) if as_dates else _times(edges)
        return _numbers([f"{_cell(run)},{x}" for x in times] if found.is_by_run else times, values)

    header = ["run"] * found.is_by_run + ["time" if as_dates else clock.heading]
    header += map(with_unit, found.names, found.units)
    records = found.records if found.is_by_run else found.records[:1]
    lines = chain.from_iterable(map(rows, run_names, records))
    _write(path, chain([",".join(map(_cell, header))], lines))


def _times(times: np.ndarray) -> list[str]:
    return [f"{time:.15g}" for time in times.tolist()]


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
    if Path(path).suffix.lower() in _NOT_CSV:
        raise ValueError(f"Cannot write {path}: tables are written as CSV. Name it .csv.")
    with atomic_write(path) as file:
        file.writelines(f"{line}\n".encode() for line in lines)
