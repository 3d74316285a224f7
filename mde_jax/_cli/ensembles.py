"""Making an ensemble: `design` and `run`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from . import options
from .command import Command, logger, some_failed
from .paths import FILE, OUTPUTS, OUTPUTS_HELP, TABLE, check_targets


@click.command(cls=Command)
@click.option("--bounds", type=FILE, help="A table: name, lower, upper; also scale and levels.")
@click.option("--emulator", type=FILE, help="Instead, propose the runs that teach it most.")
@click.option("-n", "--runs", type=options.COUNT, help="How many.  [default: 8 per parameter]")
@click.option(
    "--method",
    type=click.Choice(["lhs", "sobol"]),
    default="lhs",
    help="A Latin hypercube, or a Sobol sequence, which a larger one with the same seed extends.",
)
@click.option("--replicates", type=options.COUNT, default=1, help="Runs of each parameter set.")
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
@click.option(
    "--long-runs",
    type=click.IntRange(min=0),
    help="How many of the runs last eight events.  [default: up to 4, and none with --length]",
)
@click.option("--forcing-out", type=TABLE, help="The events.  [default: OUT as NAME.forcing.csv]")
@options.reading(times=True)
def design(
    bounds: Path | None,
    emulator: Path | None,
    runs: int | None,
    method: Any,
    replicates: int,
    prefix: str,
    seed: int,
    out: Path,
    forcing: Any,
    forcing_names: list[str] | None,
    length: str | None,
    long_runs: int | None,
    forcing_out: Path | None,
    reading: options.Reading,
) -> None:
    """Choose parameter sets that fill the bounds, and weather to go with each.

    \b
    Example:
      mde-jax design --bounds bounds.csv -n 32 -o params.csv
      mde-jax design --bounds bounds.csv -n 64 --forcing record.csv -o params.csv
      mde-jax design --emulator model.mde -n 16 --forcing record.csv -o more.csv
    """
    if bool(bounds) == bool(emulator):
        raise click.UsageError("Give either --bounds or --emulator.")
    if emulator and (not forcing or forcing_names or length or replicates > 1 or method != "lhs"):
        raise click.UsageError(
            "--emulator needs --forcing, and takes no --forcing-names, --length, --method or "
            "--replicates."
        )
    if not forcing and (forcing_names or length or forcing_out):
        raise click.UsageError("--forcing-names, --length and --forcing-out need --forcing.")
    if long_runs is not None and (emulator or not forcing):
        raise click.UsageError("--long-runs needs --bounds and --forcing.")
    from .._files import Options, read_bounds, read_forcing_records, reading_with
    from .._study import Designing, Weather, design_further, design_runs, events_for, read_period

    def read(settings: Options) -> Any:
        ranges = dict(zip(*read_bounds(bounds, options=settings), strict=True))
        return ranges, forcing and read_forcing_records(forcing, (), forcing_names, settings)

    target: Any = forcing and _forcing_target(out, forcing_out)
    if emulator:
        from .._storage import load

        model = load(emulator)
        forced = reading_with(Options(**reading), partial(read_period, model, forcing, None))
        record = forced.period
        design_further(model, record, runs, out, target, logger(), seed=seed, prefix=prefix)
    else:
        ranges, record = reading_with(Options(**reading), read)
        choices = length, long_runs, seed, click.echo
        events = record and partial(events_for, Weather.of(record), *choices)
        how = {"seed": seed, "prefix": prefix, "events_for": events, "forcing_out": target}
        design_runs(ranges, Designing(runs, method, replicates), out, **how)
    logger().wrote(out, target)


def _forcing_target(out: Path, given: Path | None) -> Path:
    from .._files import forcing_beside

    ctx = click.get_current_context()
    ctx.params["forcing_out"] = given or forcing_beside(out)
    check_targets(ctx)
    return ctx.params["forcing_out"]


@click.command(cls=Command)
@click.argument("job", type=FILE)
@click.option("--params", type=FILE, help="A row per run.  [default: all in the folder]")
@click.option("-o", "--out", type=OUTPUTS, required=True, help=OUTPUTS_HELP)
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
    from .._files import warn_of_failed_sets
    from .._simulators import Campaign
    from .._study import run_job

    forcing_out = _forcing_target(out, forcing_out)
    campaign = Campaign(job, **running, progress=logger().progress)
    files = {"params_out": params_out, "forcing": forcing, "forcing_out": forcing_out}
    written, failed = run_job(job, campaign, params, out, **files, retry=retry, reading=reading)
    logger().wrote(*written)
    if failed and params_out:
        warn_of_failed_sets(params_out, failed)
    if failed:
        some_failed(campaign.folder)
