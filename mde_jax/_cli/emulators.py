"""Making and using an emulator: `fit`, `predict` and `info`."""

import sys
from pathlib import Path
from typing import Any

import click

from .._base import warn
from . import options
from .command import Command, compiling_quickly, logger
from .paths import FILE, MODEL, OUTPUTS, OUTPUTS_HELP

_FEW_VALUES = 2_000_000


def _limits(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> Any:
    def ends(text: str) -> tuple[float | None, float | None]:
        lower, upper = (float(end) if end.strip() else None for end in text.split(","))
        return lower, upper

    found = options.by_output(given)
    try:
        if isinstance(found, dict):
            return {name: ends(text) for name, text in found.items()}
        return None if found is None else ends(found)
    except ValueError:
        raise click.BadParameter("give [OUTPUT=]LOWER,UPPER, such as 0,1 or flow=0,") from None


@click.command(cls=Command)
@click.option("--params", type=FILE, required=True, help="A row per run.")
@options.sources("--outputs", "A table, a folder or a quoted pattern. Repeatable.", required=True)
@options.sources("--forcing", "What drove the runs, such as rain. Repeatable.")
@click.option("--bounds", type=FILE, help="A table: name, lower, upper.")
@click.option("--coordinates", type=FILE, help="Of the outputs, for maps: name, x, y.")
@click.option("-o", "--out", type=MODEL, required=True, help="The emulator's file.")
@click.option("--positive", is_flag=True, help="Keep every output above zero.")
@click.option(
    "--limits",
    multiple=True,
    metavar="[OUTPUT=]LOWER,UPPER",
    callback=_limits,
    help="That the outputs never pass; leave an open end empty. Repeatable.",
)
@options.names("--keep", "Runs to keep whole although they look unstable, or 'all'.")
@click.option("--quick", is_flag=True, help="Fit sooner, and less accurately.")
@options.start
@click.option(
    "--times",
    type=(float, float, click.FloatRange(min=0, min_open=True)),
    metavar="FIRST LAST STEP",
    help="Interpolate the outputs onto this grid.",
)
@options.names("--param-names", "Read only these parameters.")
@options.names("--output-names", "Read only these outputs.")
@options.names("--forcing-names", "Read only these columns of forcing.")
@options.reading(times=True)
def fit(
    out: Path,
    positive: bool,
    limits: Any,
    keep: list[str] | None,
    quick: bool,
    times: tuple[float, float, float] | None,
    reading: options.Reading,
    **files: Any,
) -> None:
    """Fit an emulator to the simulator's runs.

    \b
    Example:
      mde-jax fit --params params.csv --outputs outputs.csv \\
          --forcing forcing.csv --bounds bounds.csv -o model.mde
    """
    from .._study import Fitting, fit_runs

    settings = Fitting(quick, positive, limits, keep == ["all"] or keep or False)
    fit_runs(files | reading | {"times": times and _grid(*times)}, settings, [out], logger())
    logger().wrote(out)


def _grid(first: float, last: float, step: float) -> list[float]:
    from .._base import MAX_STEPS

    steps = (last - first) / step + 1e-6
    if not 0 <= steps < MAX_STEPS:
        raise ValueError(f"`times` must go from FIRST up to LAST in at most {MAX_STEPS:,} steps.")
    return [first + index * step for index in range(int(steps) + 1)]


@click.command(cls=Command)
@options.model
@click.option("--params", type=FILE, required=True, help="A row per parameter set.")
@click.option("-o", "--out", type=OUTPUTS, required=True, help=OUTPUTS_HELP)
@click.option("--bands", is_flag=True, help="Add the columns NAME_lower and NAME_upper.")
@options.level
@options.other_forcing
@options.reading(times=True)
def predict(
    model: Path,
    params: Path,
    out: Path,
    bands: bool,
    level: float,
    forcing: Any,
    start: str | None,
    reading: options.Reading,
) -> None:
    """Emulate the outputs for new parameter sets.

    \b
    Example:
      mde-jax predict model.mde --params new.csv -o predicted.csv
      mde-jax predict model.mde --params new.csv --forcing year.csv -o year-flow.csv
    """
    import numpy as np

    from .._base import MAX_VALUES, half_width, require_at_most
    from .._emulator import emulate, traits
    from .._files import Options, read_params, reading_with, write_outputs
    from .._runs import outside_design
    from .._storage import load
    from .._study import read_period

    def read(settings: Options) -> Any:
        names, _, values = read_params(
            params, runs.param_names, levels=runs.levels, options=settings
        )
        return names, values, read_period(emulator, forcing, start, settings, names)

    emulator = load(model)
    runs = emulator.runs
    names, values, forced = reading_with(Options(**reading), read)
    size = len(values) * len(forced.period.times) * len(runs.output_names)
    require_at_most(size, MAX_VALUES, "values to predict", f"Split {params}.")
    for sentence in outside_design(runs, names, values):
        warn(sentence)
    progress = logger().progress and (sys.stderr.isatty() or size > _FEW_VALUES)  # else soon done
    with compiling_quickly(size <= _FEW_VALUES):
        mean = emulate(emulator, values, forced.period.forcing, std=bands, progress=progress)
    limits = None
    if bands:
        mean, reach = mean[0], half_width(level) * mean[1]
        ends = traits(emulator).limits
        ends = (-np.inf, np.inf) if ends is None else np.asarray(ends)
        limits = {"lower": mean - reach, "upper": mean + reach}
        limits = {name: np.clip(band, ends[0], ends[1]) for name, band in limits.items()}
    write_outputs(out, runs, names, mean, bands=limits, forced=forced)
    logger().wrote(out)


@click.command(cls=Command)
@click.argument("path", type=click.Path(exists=True, path_type=Path), required=False)
def info(path: Path | None) -> None:
    """Describe an emulator, a folder of runs, or this installation.

    \b
    Example:
      mde-jax info model.mde
    """
    describe = _installation if path is None else _campaign if path.is_dir() else _emulator
    click.echo("\n".join(describe(path)))


def _emulator(path: Any) -> list[str]:
    from .._runs import Space, labelled, some_of
    from .._storage import load

    emulator = load(path)
    runs, axis = emulator.runs, emulator.runs.clock
    # The summary names only the first parameters, and without their scales.
    lines = emulator.summary().splitlines()
    summary = [line for line in lines if not line.lstrip().startswith("For parameters")]
    space = Space.of(runs)
    return [
        repr(emulator),
        "Parameters:",
        *(f"  {name}: {space.span(column)}" for column, name in enumerate(runs.param_names)),
        f"Outputs: {some_of(labelled(runs.output_names, runs.output_units))}",
        f"Forcing: {', '.join(labelled(runs.forcing_names, runs.forcing_units)) or 'none'}",
        f"Times: {axis.show(runs.times[0])} to {axis.show(runs.times[-1])}, "
        f"from a start at {axis.show(runs.start)}",
        *summary,
    ]


def _campaign(path: Any) -> list[str]:
    from .._simulators import Campaign

    campaign = Campaign(None, path)
    done, failed, pending = campaign.counts()
    return [f"{done} runs done, {failed} failed, {pending} to do", *map(str, campaign.failures())]


def _installation(_: Any) -> list[str]:
    from importlib.util import find_spec

    import jax

    from .. import __version__

    extras = {
        "sampling": "numpyro",
        "swmm": "swmm",
        "dask": "distributed",
        "netcdf": "netCDF4",
        "parquet": "pyarrow",
    }
    present = [extra for extra, module in extras.items() if find_spec(module)]
    return [
        f"mde-jax {__version__}, JAX {jax.__version__}, Python {sys.version.split()[0]}",
        f"Devices: {', '.join(map(str, jax.devices()))}",
        f"Extras installed: {', '.join(present) or 'none'}",
    ]
