"""Writing the parameter sets to run, and the forcing that goes with each."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..._emulator import Emulator
from ..._files import ForcingRecord, ForcingRecords, write_params, write_records, write_table
from ..._runs import Clock, Period, Runs, declared, design, design_step, is_category, weather_of
from ..cache import digest
from ..logger import Logger
from ..plan import Designing

RUNS_A_PARAMETER = 8


def design_runs(
    bounds: Mapping[str, Any],
    settings: Designing,
    out: Path,
    *,
    seed: int,
    prefix: str | None,
    events_for: Callable[[Any], ForcingRecords] | None = None,
    forcing_out: Any = None,
) -> None:
    """Without a `prefix`, a run's name tells its content, so that no other run ever has it."""
    count, repeats = settings.runs or RUNS_A_PARAMETER * len(bounds), settings.replicates
    params = design(bounds, count, method=settings.method, seed=seed, replicates=repeats)
    levels, sets = declared(bounds).levels, params[::repeats]
    events = events_for and events_for(sets)
    if prefix is None:
        weather = events.records if events else [None] * count
        marks = [digest(levels, *pair)[:8] for pair in zip(sets, weather, strict=True)]
        names = [f"run{row}-{mark}" for row, mark in enumerate(marks, 1)]
    else:
        names = [f"{prefix}{row + 1}" for row in range(count)]
    if repeats > 1:
        names = [f"{name}-{again + 1}" for name in names for again in range(repeats)]
    if events:
        records = [record for record in events.records for _ in range(repeats)]
        write_records(forcing_out, names, events._replace(records=records))
    write_params(out, names, list(bounds), params, levels)


def write_bounds(path: Path, bounds: dict[str, Any]) -> None:
    def cells(row: Any) -> list[Any]:
        if is_category(row):
            return [None, None, None, "|".join(row)]
        return [*row[:2], row[2] if len(row) > 2 else "linear", None]

    rows = [[name, *cells(row)] for name, row in bounds.items()]
    write_table(path, ["name", "lower", "upper", "scale", "levels"], rows)


def box_around(runs: Runs, sets: np.ndarray) -> dict[str, Any]:
    """Bounds of the same kinds as those of `runs`, which just hold `sets`."""
    bounds = {}
    kinds = zip(runs.param_names, runs.scales, runs.levels, sets.T, strict=True)
    for name, scale, texts, values in kinds:
        kept = tuple(texts[int(level)] for level in np.unique(values)) if texts else ()
        bounds[name] = kept or (values.min(), values.max(), scale)
    return bounds


def design_further(
    emulator: Emulator,
    record: Period,
    count: int | None,
    out: Path,
    forcing_out: Path,
    logger: Logger,
    *,
    seed: int,
    prefix: str,
) -> None:
    """The runs that would teach `emulator` most. `record` is on its step."""
    from ..._analysis import propose_runs

    runs = emulator.runs
    count = count or RUNS_A_PARAMETER * len(runs.param_names)
    found = propose_runs(
        emulator, record.forcing, count, long=True, seed=seed, progress=logger.progress
    )
    # Numbering on from the emulator's would reuse the name of a last run that failed.
    stem = f"{prefix}{len(runs)}-"
    while any(name.casefold().startswith(stem.casefold()) for name in runs.run_names):
        stem += "more"
    names = [f"{stem}{row + 1}" for row in range(count)]
    columns, units = weather_of(runs)
    records = []
    for first, values in zip(found.first, found.forcing, strict=True):
        edges, clock = design_step(runs) * np.arange(len(values) + 1), Clock(runs.time_unit)
        if record.clock.is_dated:
            edges, clock = edges + record.edges[first], record.clock
        records.append(
            ForcingRecord(
                edges, values[:, [runs.forcing_names.index(name) for name in columns]], clock
            )
        )
    events = ForcingRecords(columns, tuple(units), True, records)
    write_records(forcing_out, names, events)
    write_params(out, names, runs.param_names, found.params, runs.levels)
    logger.say(f"Chose {count} runs, under {len(set(found.first.tolist()))} events of the record")
