"""The `calibrate` command."""

import warnings
from pathlib import Path
from typing import Any

import click

from .._base import warn
from . import options
from .command import Command, shows_progress, warnings_so_far, with_flags, wrote
from .paths import FILE, MODEL, REPORT, TABLE

_ERRORS = ("noise", "bias", "memory", "power", "offset", "storms")
_SEARCH = ("objective", "warmup", "starts", "steps", "seed")
_SAMPLING = ("draws", "tune", "chains", "target_accept")
_RUNNING = ("folder", "workers", "executor", "timeout", "accept_changes")
_NEEDS = {
    "posterior": (*_SAMPLING, "draws_out"),
    "job": (*_RUNNING, "budget", "tolerance", "refined"),
}


def _setting(flag: str, default: str, text: str) -> options.Decorator:
    def parse(_: click.Context, __: click.Parameter, given: str) -> Any:
        try:
            numbers = [float(part) for part in given.split(",")]
        except ValueError:
            return given  # "infer", or a word that ErrorModel explains
        return numbers if len(numbers) > 1 else numbers[0]

    return click.option(flag, default=default, metavar="X[,X]", callback=parse, help=text)


def _priors(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, Any]:
    try:
        pairs = [(name, text.split(",")) for name, text in (x.rsplit("=", 1) for x in given)]
        return {name.strip(): (float(mean), float(std)) for name, (mean, std) in pairs}
    except ValueError:
        raise click.BadParameter("give NAME=MEAN,STD, such as width=1,0.2") from None


@click.command(cls=Command)
@options.model
@click.option("--measured", type=FILE, required=True, help="A table: time, and the outputs.")
@options.names("--columns", "Its column for each output, if the names differ.")
@click.option("-o", "--report", type=REPORT, default="calibration.html", help="The report.")
@click.option("--table", type=TABLE, default="calibrated.csv", help="The best parameters.")
@click.option(
    "--objective",
    type=click.Choice(["likelihood", "least_squares", "nse", "kge"]),
    default="likelihood",
)
@options.fix
@options.narrower
@click.option(
    "--prior",
    "priors",
    multiple=True,
    metavar="NAME=MEAN,STD",
    callback=_priors,
    help="A normal prior in place of the uniform one. Repeatable.",
)
@click.option("--warmup", default=0.0, help="Ignore measurements this long after the start.")
@_setting("--noise", "infer", "The size of the independent errors.")
@_setting("--bias", "0", "The size of an error that is correlated in time, or 'infer'.")
@_setting("--memory", "infer", "Its correlation time.")
@_setting("--power", "1", "Of a Box-Cox transform: 1 is none, 0 the logarithm.")
@_setting("--offset", "0", "Added before that transform.")
@click.option("--storms", type=float, metavar="DRY_TIME", help="Infer a rain factor per storm.")
@click.option("--starts", type=options.COUNT, default=8, help="Of the search.")
@click.option("--steps", type=options.COUNT, default=500, help="The most for each start.")
@options.seed
@click.option("--posterior", is_flag=True, help="Sample the posterior.")
@click.option("--draws", type=click.IntRange(min=8), default=500, help="Kept, per chain.")
@click.option("--tune", type=click.IntRange(min=20), default=400, help="Draws spent on adapting.")
@click.option("--chains", type=options.COUNT, default=4)
@click.option("--target-accept", type=options.SHARE, default=0.85, help="Raise against divergence.")
@click.option("--draws-out", type=TABLE, help="Also write the drawn parameter sets.")
@options.level
@click.option("--job", type=FILE, help="Refine the emulator by running this simulator.")
@click.option("--budget", type=options.COUNT, default=16, help="The most runs to spend.")
@click.option("--batch", type=options.COUNT, default=8, help="Runs between refits.")
@click.option(
    "--tolerance",
    type=click.FloatRange(min=0),
    default=0.1,
    help="Stop once the emulator's error is this share of the misfit.",
)
@click.option("--refined", type=MODEL, help="Save the refined emulator.")
@click.option("--next", "proposals", type=TABLE, help="Write a batch to simulate elsewhere.")
@options.running
@options.other_forcing
@options.reading(times=True)
def calibrate(model: Path, measured: Path, reading: options.Reading, **given: Any) -> None:
    """Find the parameters that explain measurements.

    With --job, more runs are made near the best fit, which is checked on the simulator itself.
    With --posterior, the parameters' uncertainty is sampled.

    \b
    Example:
      mde-jax calibrate model.mde --measured measured.csv
      mde-jax calibrate model.mde --measured measured.csv --job job.toml \\
          --power 0.5 --offset 1 --bias infer --posterior
    """
    _check_usage(given)
    from .._calibration import ErrorModel, calibrate
    from .._files import Options, read_measured, reading_with, write_params
    from .._observations import Event
    from .._reports import calibration_report
    from .._storage import load, save
    from .periods import describe_measured, read_period

    def picked(*names: str) -> dict[str, Any]:
        return {name: given[name] for name in names}

    errors, progress = ErrorModel(**picked(*_ERRORS)), shows_progress()
    emulator = load(model)
    runs, names = emulator.runs, emulator.runs.param_names

    def read(settings: Options) -> Any:
        period = read_period(emulator, given["forcing"], given["start"], settings).period
        return period, read_measured(
            measured, runs, given["columns"], period=period, options=settings
        )

    period, record = reading_with(Options(**reading), read)
    click.echo("\n".join(describe_measured(runs, period, record, given["warmup"])))
    if given["job"]:
        from .._simulators import Campaign

        campaign = Campaign(**picked("job", *_RUNNING), param_names=names, progress=progress)
    else:
        campaign = None
    found = calibrate(
        emulator,
        [Event(record.values, record.times, forcing=period, name=measured.stem)],
        progress=progress,
        errors=errors,
        priors=options.as_parameters(given["priors"], runs, "--prior"),
        fixed=options.as_parameters(given["fixed"], runs, "--fix"),
        bounds=options.read_ranges(given["bounds"], runs, reading),
        **picked(*_SEARCH),
    )
    refinement = posterior = None
    if campaign:
        from .._calibration import refine

        settings = picked("budget", "batch", "tolerance", "seed")
        refinement = refine(found, campaign, **settings, progress=progress)
        found = refinement.calibration
        if not refinement.converged:
            warn(
                f"At the best fit the emulator's error is still {refinement.error:.0%} of the "
                "simulator's misfit to the measurements. To lower it, raise `budget`."
            )
    # What is known so far is written before the sampling, which may be interrupted.
    write_params(given["table"], ["best"], names, found.params[None])
    if given["refined"]:
        save(found.emulator, given["refined"])
    if given["proposals"]:
        sets = found.ask(given["batch"], seed=given["seed"])
        labels = [f"next{len(found.emulator.runs) + row + 1}" for row in range(len(sets))]
        write_params(given["proposals"], labels, names, sets)
    click.echo(found.summary())
    if refinement:
        scores = ", ".join(f"{nse:.4f}" for nse in refinement.nse)
        click.echo(f"After {refinement.spent} more runs, the simulator's own NSE there: {scores}")
    if given["posterior"]:
        from .._calibration import sample_posterior

        settings = picked(*_SAMPLING, "level", "seed")
        posterior = sample_posterior(found, **settings, progress=progress)
        click.echo(posterior.summary())
        if given["draws_out"]:
            labels = [f"draw{row + 1}" for row in range(len(posterior.params))]
            write_params(given["draws_out"], labels, names, posterior.params)
    title = f"Calibration of {model.name} against {measured.name}"
    page = calibration_report(found, refinement, posterior, None, title, warnings_so_far())
    page.heading("Settings")
    page.table(["Option", "Value"], _settings())
    page.write(given["report"])
    wrote(*picked("report", "table", "refined", "proposals", "draws_out").values())


def _settings() -> list[list[str]]:
    ctx = click.get_current_context()
    return [
        [with_flags(f"`{name}`"), str(value)]
        for name, value in ctx.params.items()
        if name in ("objective", "noise", "bias", "power") or (_is_given(name) and name != "model")
    ]


def _is_given(name: str) -> bool:
    source = click.get_current_context().get_parameter_source(name)
    return source is click.core.ParameterSource.COMMANDLINE


def _check_usage(given: dict[str, Any]) -> None:
    """Refuse now what would otherwise be ignored, or fail after hours of simulation."""
    faults = [
        f"`{name}` needs `{needed}`."
        for needed, names in _NEEDS.items()
        for name in names
        if _is_given(name) and not given[needed]
    ]
    if given["objective"] != "likelihood":
        others = ("posterior", "priors", "noise", "bias", "memory")
        faults += [f"`{name}` needs `objective` likelihood." for name in others if _is_given(name)]
    if faults:
        raise click.UsageError(with_flags(" ".join(faults)))
    if given["posterior"]:
        from .._base import import_extra

        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            import_extra("numpyro", "sampling")
            import_extra("arviz", "sampling")
