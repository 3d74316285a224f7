"""The `calibrate` command."""

from pathlib import Path
from typing import Any

import click

from . import options
from .command import Command, logger, with_flags
from .measurements import check_measurements, events_of, measurements
from .paths import FILE, MODEL, REPORT, TABLE

_SAMPLING = ("draws", "tune", "chains", "target_accept")
_RUNNING = ("folder", "workers", "executor", "timeout", "accept_changes")
_NEEDS = {
    "posterior": (*_SAMPLING, "draws_out"),
    "job": (*_RUNNING, "budget", "tolerance", "refined", "model_out"),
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
@measurements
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
@options.values("--before", "before", "The uncalibrated value, for the report. Repeatable.")
@_setting("--noise", "infer", "The size of the independent errors.")
@_setting("--bias", "0", "The size of an error that is correlated in time, or 'infer'.")
@_setting("--memory", "infer", "Its correlation time.")
@_setting("--power", "1", "Of a Box-Cox transform: 1 is none, 0 the logarithm; or 'infer'.")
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
@click.option(
    "--model-out",
    type=click.Path(path_type=Path),
    help="The calibrated .inp or .ssv, or a folder for the templates.  [default: named as TABLE]",
)
@click.option("--next", "proposals", type=TABLE, help="Write a batch to simulate elsewhere.")
@options.running
@options.reading(times=True)
def calibrate(model: Path, reading: options.Reading, **given: Any) -> None:
    """Find the parameters that explain measurements.

    With --job, more runs are made near the best fit, which is checked on the simulator itself,
    and the calibrated model is written. With --posterior, the parameters' uncertainty is sampled.

    \b
    Example:
      mde-jax calibrate model.mde --measured measured.csv
      mde-jax calibrate model.mde --measured measured.csv --job job.toml \\
          --power 0.5 --offset 1 --bias infer --posterior
      mde-jax calibrate model.mde --measured flow.csv --forcing rain.csv \\
          --event 2024-05-02 2024-05-04 --hold-back 2024-06-11 2024-06-12
    """
    _check_usage(given)
    from .._runs import Space
    from .._simulators import Campaign, read_job_file
    from .._storage import load
    from .._study import (
        Accepting,
        Calibrating,
        Refining,
        ResultFiles,
        calibrate_events,
        error_model,
        report,
        uncalibrated,
        write_best,
    )

    given |= {"fix": given["fixed"], "prior": given["priors"], "search": None}
    settings = Calibrating(**{name: given[name] for name in Calibrating.__struct_fields__})
    refining = Refining(given["budget"], given["batch"], given["tolerance"])
    error_model(settings)
    emulator, job, campaign = load(model), None, None
    events, runs = events_of(emulator, given, reading), emulator.runs
    if given["job"]:
        job, running = read_job_file(given["job"], None), {name: given[name] for name in _RUNNING}
        campaign = Campaign(
            job, **running, param_names=runs.param_names, progress=logger().progress
        )
    given["model_out"] = given["model_out"] or given["table"].with_suffix("")
    files = ("report", "table", "model_out", "refined", "proposals", "draws_out")
    results = ResultFiles(*(given[name] for name in files))
    outcome, written = calibrate_events(
        emulator,
        events,
        settings,
        refining,
        results,
        logger(),
        campaign=campaign,
        before=uncalibrated(Space.of(runs), job.job if job else None, settings.before),
        keep=lambda outcome: write_best(outcome, job, results),
        bounds=options.read_ranges(given["bounds"], runs, reading),
        seed=given["seed"],
    )
    measured = ", ".join(path.name for path in given["measured"] or [given["events"]])
    labels = {"title": f"Calibration of {model.name} against {measured}", "stated": _settings()}
    logger().say(report(outcome, job, Accepting(), results.report, logger(), **labels))
    logger().wrote(results.report, *written)


def _settings() -> list[list[str]]:
    ctx = click.get_current_context()
    return [
        [with_flags(f"`{name}`"), _shown(value)]
        for name, value in ctx.params.items()
        if name in ("objective", "noise", "bias", "power") or (_is_given(name) and name != "model")
    ]


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{name}={_shown(each)}" for name, each in value.items())
    return ", ".join(map(_shown, value)) if isinstance(value, list | tuple) else str(value)


def _is_given(name: str) -> bool:
    source = click.get_current_context().get_parameter_source(name)
    return source is click.core.ParameterSource.COMMANDLINE


def _check_usage(given: dict[str, Any]) -> None:
    """Refuse now what would otherwise be ignored, or fail after hours of simulation."""
    check_measurements(given)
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
        from .._study import require_sampler

        require_sampler()
