"""Making an ensemble: `design` and `run`."""

from pathlib import Path
from typing import Any

import click

from . import options
from .command import Command, shows_progress, wrote
from .paths import FILE, TABLE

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
@options.reading(times=False)
def design(
    bounds: Path,
    runs: int | None,
    method: Any,
    prefix: str,
    seed: int,
    out: Path,
    reading: options.Reading,
) -> None:
    """Choose parameter sets that fill the bounds.

    \b
    Example:
      mde-jax design --bounds bounds.csv -n 32 -o params.csv
    """
    from .._files import Options, read_bounds, write_params
    from .._runs import design

    names, ranges = read_bounds(bounds, options=Options(**reading))
    params = design(ranges, runs or 8 * len(names), method=method, seed=seed)
    write_params(out, [f"{prefix}{row + 1}" for row in range(len(params))], names, params)
    wrote(out)


@click.command(cls=Command)
@click.argument("job", type=FILE)
@click.option("--params", type=FILE, help="A row per run.  [default: all in the folder]")
@click.option("-o", "--out", type=TABLE, required=True, help="The table of outputs.")
@click.option("--params-out", type=TABLE, help="Also write the parameters of the runs in it.")
@click.option("--retry", is_flag=True, help="Repeat the runs that failed.")
@options.running
@options.reading(times=False)
def run(
    job: Path,
    params: Path | None,
    out: Path,
    params_out: Path | None,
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
    """
    from .._files import Options, Parameters, read_labelled_params, write_outputs, write_params
    from .._simulators import Campaign

    table: Any = None
    if params is not None:
        # Names that the file lacks are left to the campaign.
        table = Parameters._make(read_labelled_params(params, None, Options(**reading)))
    campaign = Campaign(job, **running, progress=shows_progress())
    names = None if table is None else set(campaign.add(table))
    runs = campaign.run(table, retry=retry)
    write_outputs(out, runs, runs.run_names, runs.outputs)
    if params_out:
        write_params(params_out, runs.run_names, runs.param_names, runs.params)
    wrote(out, params_out)
    if any(names is None or each.run in names for each in campaign.failures()):
        click.echo(f"For every failure, see: mde-jax info {campaign.folder}", err=True)
        click.get_current_context().exit(_SOME_FAILED)
