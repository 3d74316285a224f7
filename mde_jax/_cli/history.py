"""The `history-match` command."""

from pathlib import Path
from typing import Any

import click

from . import options
from .command import Command, logger
from .measurements import check_measurements, events_of, measurements
from .paths import PICTURE, TABLE


def _errors(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> Any:
    found = options.by_output(given)
    try:
        return {k: float(x) for k, x in found.items()} if isinstance(found, dict) else float(found)
    except ValueError:
        raise click.BadParameter("give a number, or OUTPUT=NUMBER for each output") from None


@click.command("history-match", cls=Command)
@options.model
@measurements
@click.option(
    "--error",
    multiple=True,
    required=True,
    metavar="[OUTPUT=]STD",
    callback=_errors,
    help="Of a measurement and of the simulator's misfit, together.",
)
@click.option("-o", "--out", type=TABLE, default="plausible.csv", help="The plausible sets.")
@click.option("--bounds-out", type=TABLE, help="Also write their ranges, for the next design.")
@click.option("--plot", type=PICTURE, help="Also draw implausibility against each parameter.")
@click.option("--cutoff", default=3.0, help="In standard deviations.")
@click.option("--quantile", default=0.95, help="The share of an event's values within it.")
@click.option("--samples", type=options.COUNT, default=16384, help="Parameter sets to try.")
@options.fix
@options.narrower
@options.seed
@options.reading(times=True)
def history_match(model: Path, out: Path, reading: options.Reading, **given: Any) -> None:
    """Rule out the parameter sets that cannot have given the measurements.

    If none is plausible, nothing but the plot is written, and the exit status is 1.

    \b
    Example:
      mde-jax history-match model.mde --measured measured.csv --error 20 --bounds-out next.csv
    """
    check_measurements(given)
    import warnings

    from .._analysis import history_match
    from .._files import write_params
    from .._plots import save_figure
    from .._storage import load
    from .._study import as_parameters, box_around, write_bounds

    emulator, speaker = load(model), logger()
    runs, events = emulator.runs, events_of(emulator, given, reading)
    bounds = options.read_ranges(given["bounds"], runs, reading)
    bounds |= as_parameters(given["fixed"], runs.param_names, "--fix")
    settings = {name: given[name] for name in ("error", "cutoff", "quantile", "samples", "seed")}
    warnings.filterwarnings("ignore", "None of .* is plausible")  # it is the error below
    found = history_match(emulator, events, bounds=bounds, progress=speaker.progress, **settings)
    if given["plot"]:
        save_figure(found.plot(), given["plot"])
    if not found.plausible.any():
        raise ValueError(repr(found))
    click.echo(repr(found))
    sets = found.params[found.plausible]
    names = [f"plausible{row + 1}" for row in range(len(sets))]
    write_params(out, names, runs.param_names, sets, runs.levels)
    if given["bounds_out"]:
        write_bounds(given["bounds_out"], box_around(runs, sets))
    speaker.wrote(out, given["bounds_out"], given["plot"])
