"""Making an ensemble: `design` and `run`."""

import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from .._base import warn
from . import options
from .command import Command, shows_progress, wrote
from .paths import FILE, TABLE, check_targets

_SOME_FAILED = 3


@click.command(cls=Command)
@click.option("--bounds", type=FILE, required=True, help="A table: name, lower, upper.")
@click.option("-n", "--runs", type=options.COUNT, help="How many.  [default: 8 per parameter]")
@click.option(
    "--method",
    type=click.Choice(["lhs", "sobol"]),
    default="lhs",
    help="A Latin hypercube, or a Sobol sequence, which a larger one with the same seed extends.",
)
@click.option("--prefix", default="run", help="Of the runs' names.")
@options.seed
@click.option("-o", "--out", type=TABLE, required=True, help="The table of parameter sets.")
@options.sources("--forcing", "A long record, from which each run gets an event. Repeatable.")
@options.names("--forcing-names", "Read only these columns of it.")
@click.option(
    "--length",
    metavar="TIME",
    help="Of every event, such as 48h.  [default: a storm's own, or two weeks of other weather]",
)
@click.option("--forcing-out", type=TABLE, help="The events.  [default: OUT as NAME.forcing.csv]")
@options.reading(times=True)
def design(
    bounds: Path,
    runs: int | None,
    method: Any,
    prefix: str,
    seed: int,
    out: Path,
    forcing: Any,
    forcing_names: list[str] | None,
    length: str | None,
    forcing_out: Path | None,
    reading: options.Reading,
) -> None:
    """Choose parameter sets that fill the bounds, and weather to go with each.

    \b
    Example:
      mde-jax design --bounds bounds.csv -n 32 -o params.csv
      mde-jax design --bounds bounds.csv -n 64 --forcing record.csv -o params.csv
    """
    if not forcing and (forcing_names or length or forcing_out):
        raise click.UsageError("--forcing-names, --length and --forcing-out need --forcing.")
    from .._files import Options, read_bounds, read_forcing_records, reading_with, write_params
    from .._runs import design

    def read(settings: Options) -> Any:
        ranges = read_bounds(bounds, options=settings)
        return *ranges, forcing and read_forcing_records(forcing, (), forcing_names, settings)

    names, ranges, record = reading_with(Options(**reading), read)
    params = design(ranges, runs or 8 * len(names), method=method, seed=seed)
    run_names = [f"{prefix}{row + 1}" for row in range(len(params))]
    if record:
        from .._files import write_records
        from .events import events_for

        forcing_out = _forcing_target(out, forcing_out)
        events, said = events_for(record, params, length, seed)
        write_records(forcing_out, run_names, events)
        click.echo(said)
    write_params(out, run_names, names, params)
    wrote(out, forcing_out)


def _forcing_target(out: Path, given: Path | None) -> Path:
    from .._files import forcing_beside

    ctx = click.get_current_context()
    ctx.params["forcing_out"] = given or forcing_beside(out)
    check_targets(ctx)
    return ctx.params["forcing_out"]


@click.command(cls=Command)
@click.argument("job", type=FILE)
@click.option("--params", type=FILE, help="A row per run.  [default: all in the folder]")
@click.option("-o", "--out", type=TABLE, required=True, help="The table of outputs.")
@click.option("--params-out", type=TABLE, help="Also write the parameters of the runs in it.")
@options.sources("--forcing", "In place of the model's own, for all runs or for each. Repeatable.")
@click.option(
    "--forcing-out",
    type=TABLE,
    help="The forcing that the runs had.  [default: OUT as NAME.forcing.csv, where fit finds it]",
)
@click.option("--retry", is_flag=True, help="Repeat the runs that failed.")
@options.running
@options.reading(times=True)
def run(
    job: Path,
    params: Path | None,
    out: Path,
    params_out: Path | None,
    forcing: Any,
    forcing_out: Path | None,
    retry: bool,
    reading: options.Reading,
    **running: Any,
) -> None:
    """Run the simulator for each parameter set.

    JOB is a TOML file that describes the simulator. After an interruption the same command
    resumes. If some runs fail, the others are written and the exit status is 3.

    \b
    Example:
      mde-jax run job.toml --params params.csv -o outputs.csv
      mde-jax run job.toml --params params.csv --forcing params.forcing.csv -o outputs.csv
    """
    if forcing and not params:
        raise click.UsageError("--forcing needs --params, to say which runs it is for.")
    from .._files import forcing_beside, write_forcing, write_outputs, write_params
    from .._simulators import Campaign

    forcing_out = _forcing_target(out, forcing_out)
    campaign = Campaign(job, **running, progress=shows_progress())
    names = params and set(campaign.add(params, forcing=forcing, **reading))
    runs = campaign.run(params, forcing=forcing, retry=retry, **reading)
    as_dates = _writes_dates(job)
    with ExitStack() as writes:  # one file that cannot be replaced must not hold back the others
        writes.callback(write_outputs, out, runs, runs.run_names, runs.outputs, as_dates=as_dates)
        if params_out:
            writes.callback(write_params, params_out, runs.run_names, runs.param_names, runs.params)
        if runs.forcing is not None:
            writes.callback(write_forcing, forcing_out, runs, as_dates=as_dates)
    beside = forcing_beside(out)
    if beside.is_file() and (runs.forcing is None or forcing_out.resolve() != beside.resolve()):
        warn(f"{beside} is from other runs, but fit will read it. Delete it.")
    wrote(out, params_out, runs.forcing is not None and forcing_out)
    if any(names is None or each.run in names for each in campaign.failures()):
        click.echo(f"For every failure, see: mde-jax info {campaign.folder}", err=True)
        click.get_current_context().exit(_SOME_FAILED)


def _writes_dates(job: Path) -> bool:
    """A job that names the date of time 0 counts in dates. SWMM counts from its own start."""
    from .._files import decode_text

    return bool(re.search(r"(?m)^\s*start\s*=", decode_text(job, None)[0]))
