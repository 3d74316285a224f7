"""From a model to its calibration in one go: `init` and `study`."""

from pathlib import Path
from typing import Any

import click

from . import options
from .command import Command, logger, some_failed
from .paths import FILE, Target


@click.command(cls=Command)
@click.argument("model", type=FILE)
@click.option("-o", "--out", type=Target(only=(".toml",)), default="study.toml", help="The study.")
@click.option("--measured", type=FILE, multiple=True, help="The gauges' records. Repeatable.")
@click.option("--forcing", type=FILE, multiple=True, help="A record of rain or inputs. Repeatable.")
@click.option(
    "--groups",
    metavar="tags|FILE",
    help="Give each tag of subcatchments factors of its own, or each group in this table.",
)
@options.reading(times=True)
def init(
    model: Path,
    out: Path,
    measured: Any,
    forcing: Any,
    groups: str | None,
    reading: options.Reading,
) -> None:
    """Write a study for a SWMM model or an FMU, ready to run.

    A SWMM model gets the usual parameters with their customary ranges. Its outputs are the nodes
    and links that the gauges' headings name, or else the outfalls. An FMU gets its own parameters
    with their limits, and the variables that the headings name.

    \b
    Example:
      mde-jax init model.inp
      mde-jax init model.inp --forcing rain.csv --measured flow.csv
      mde-jax init room.fmu --forcing inputs.csv --measured measured.csv
    """
    from .._study import draft_study

    files = options.texts(measured), options.texts(forcing)
    draft_study(model, out, *files, logger(), groups=groups, reading=reading)


@click.command(cls=Command)
@click.argument("study", type=FILE, default="study.toml")
@click.option("--retry", is_flag=True, help="Repeat the design's runs that failed.")
@options.accept_changes
def study(study: Path, retry: bool, accept_changes: bool) -> None:
    """Go from a simulator and measurements to the calibrated model and a report.

    STUDY is a TOML file. This checks the files, searches for the best parameters, and says whether
    they can be trusted. The same command resumes after an interruption, and after a change
    repeats only what depends on it.

    \b
    Example:
      mde-jax study study.toml
    """
    from .._study import run_study

    if runs := run_study(study, logger(), retry=retry, accept_changes=accept_changes):
        some_failed(runs)
