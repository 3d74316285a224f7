"""Studying an emulator: `validate`, `sensitivity` and `demo`."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from . import options
from .command import Command, logger
from .paths import FILE, PICTURE, REPORT, TABLE

if TYPE_CHECKING:
    from .._analysis import SobolIndices

_SUMMARIES = ("peak", "volume", "minimum", "final")
_INDICES = ("first", "first_margin", "total", "total_margin")


@click.command(cls=Command)
@options.model
@click.option("--params", type=FILE, help="Of the test runs.")
@options.sources("--outputs", "Of the test runs.")
@options.other_forcing
@click.option("-o", "--report", type=REPORT, default="validation.html", help="The report.")
@click.option("--table", type=TABLE, help="Also write each run's scores.")
@options.level
@options.reading(times=True)
def validate(
    model: Path,
    report: Path,
    table: Path | None,
    level: float,
    reading: options.Reading,
    **files: Any,
) -> None:
    """Score an emulator, and write a report with plots.

    With test runs it is scored on those; without, by cross-validation.

    \b
    Example:
      mde-jax validate model.mde
      mde-jax validate model.mde --params test.csv --outputs test-outputs.csv
    """
    if any(files.values()) and not (files["params"] and files["outputs"]):
        raise click.UsageError("Test runs need both --params and --outputs.")
    from .._files import read_runs
    from .._runs import are_defaults
    from .._storage import load
    from .._study import validate_emulator

    emulator, runs = load(model), None
    own = emulator.runs
    if files["params"]:
        if len(own.forcing_names) > 1 and not are_defaults(own.forcing_names, "forcing"):
            files["forcing_names"] = own.forcing_names if files["forcing"] else None
        levels = {name: x for name, x in zip(own.param_names, own.levels, strict=True) if x}
        runs = read_runs(**files, **reading, param_names=own.param_names, levels=levels)
    validate_emulator(emulator, model.name, report, logger(), runs=runs, table=table, level=level)
    logger().wrote(report, table)


@click.command(cls=Command)
@options.model
@click.option("-o", "--report", type=REPORT, default="sensitivity.html", help="The report.")
@click.option("--table", type=TABLE, help="Also write all indices.")
@click.option(
    "--summary",
    type=click.Choice(_SUMMARIES),
    multiple=True,
    default=_SUMMARIES[:2],
    help="Of each output, to analyse beside its series. Repeatable.",
)
@options.narrower
@options.fix
@click.option("--samples", type=int, default=4096, help="Emulated per parameter; a power of two.")
@options.level
@options.seed
@options.other_forcing
@options.reading(times=True)
def sensitivity(
    model: Path,
    report: Path,
    table: Path | None,
    summary: tuple[str, ...],
    bounds: Path | None,
    fixed: dict[str, Any],
    forcing: Any,
    start: str | None,
    reading: options.Reading,
    **settings: Any,
) -> None:
    """Find which parameters matter, and when, by Sobol indices.

    \b
    Example:
      mde-jax sensitivity model.mde --summary peak --table indices.csv
    """
    import jax.numpy as jnp
    import numpy as np

    from .._analysis import sobol_indices
    from .._fields import is_field
    from .._files import Options, reading_with, write_table
    from .._reports import sensitivity_report, telling_outputs
    from .._storage import load
    from .._study import as_parameters, read_period, shown_on

    emulator = load(model)
    runs = emulator.runs
    forced = reading_with(Options(**reading), partial(read_period, emulator, forcing, start))
    ranges = options.read_ranges(bounds, runs, reading)
    settings |= {
        "bounds": ranges | as_parameters(fixed, runs.param_names, "--fix"),
        "forcing": forced.period.forcing,
        "progress": logger().progress,
    }
    steps = np.diff(forced.period.edges)

    def summarise(outputs: Any) -> Any:
        series = outputs.reshape(len(steps), -1)
        values = series.max(axis=0), steps @ series, series.min(axis=0), series[-1]
        return jnp.stack([values[_SUMMARIES.index(name)] for name in summary])

    summaries = None
    if is_field(runs):  # every step of every output would be too many to hold, or to read
        summaries = sobol_indices(emulator, summarise, **settings)
        emulator = emulator.select(telling_outputs(summaries))
    clock = shown_on(emulator.runs, forced)
    over_time = replace(sobol_indices(emulator, **settings), runs=clock)
    summaries = summaries or sobol_indices(emulator, summarise, **settings)
    page = sensitivity_report(over_time, summaries, summary, model.name, logger().warnings())
    page.command = logger().command
    click.echo(page.tables_as_text())
    if table:
        times = clock.clock.dates(clock.times) if clock.clock.is_dated else clock.times
        rows = [
            *_rows(summaries, [(name, None) for name in summary]),
            *_rows(over_time, [("value", time) for time in times]),
        ]
        heading = "time" if clock.clock.is_dated else clock.clock.heading
        write_table(table, ["output", "of", heading, "parameter", "varies", *_INDICES], rows)
    page.write(report)
    logger().wrote(report, table)


def _rows(found: "SobolIndices", labels: list[tuple[str, Any]]) -> Iterator[list[Any]]:
    """Indices are left empty where nothing varies."""
    runs = found.runs
    varies = found.varies.reshape(len(labels), -1)
    parts = [getattr(found, name).reshape(-1, *varies.shape) for name in _INDICES]
    for column, output in enumerate(runs.output_names):
        for step, label in enumerate(labels):
            for row, parameter in enumerate(runs.param_names):
                shown = varies[step, column]
                values = [part[row, step, column] if shown else None for part in parts]
                yield [output, *label, parameter, shown, *values]


@click.command(cls=Command)
@click.option("-o", "--out", type=PICTURE, default="demo.png", help="The figure.")
@click.option("-n", "--runs", type=click.IntRange(min=4), default=50, help="To fit on.")
@click.option("--days", type=click.IntRange(min=10), default=365, help="Of weather.")
@click.option("--steps", type=options.COUNT, default=40, help="Of the tuning.")
@options.seed
def demo(out: Path, **size: int) -> None:
    """Emulate a rainfall-runoff model, and draw the result.

    It needs no files, and takes about a minute.

    \b
    Example:
      mde-jax demo
    """
    from .demo import demonstrate

    demonstrate(out, **size, say=click.echo, progress=logger().progress)
    logger().wrote(out)
