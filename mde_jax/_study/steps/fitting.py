"""From tables of runs to an emulator's file, and to a report on how good it is."""

from pathlib import Path
from typing import Any

from msgspec.structs import asdict

from ..._emulator import Emulator
from ..._files import forcing_beside, read_runs, write_table
from ..._runs import Runs
from ..logger import Logger
from ..plan import Fitting
from .periods import describe_runs


def fit_runs(files: dict[str, Any], settings: Fitting, targets: list[Path], logger: Logger) -> None:
    """`files` holds the arguments of `read_runs`."""
    from ..._fitting import fit
    from ..._storage import save

    runs = read_runs(**files)
    beside = runs.forcing is not None and not files.get("forcing")
    source = f", with the forcing in {forcing_beside(files['outputs'])}" if beside else ""
    logger.say(f"Read {len(runs)} runs of {', '.join(runs.param_names)}{source}")
    logger.say("\n".join(describe_runs(runs)))
    options: dict[str, Any] = asdict(settings) | {"quick": bool(settings.quick)}
    emulator = fit(runs, **options, progress=logger.progress)
    for target in targets:
        save(emulator, target)


def validate_emulator(
    emulator: Emulator,
    name: str,
    report: Path,
    logger: Logger,
    *,
    runs: Runs | None = None,
    table: Path | None = None,
    level: float = 0.9,
) -> None:
    from ..._analysis import Scores, validate
    from ..._reports import validation_report

    found = validate(emulator, runs, level=level)
    logger.say(repr(found))
    if table:
        labels = [(run, name) for run in found.runs.run_names for name in found.runs.output_names]
        rows = zip(*zip(*labels, strict=True), *(x.ravel() for x in found.per_run), strict=True)
        write_table(table, ["run", "output", *Scores._fields], rows)
    page = validation_report(found, emulator, name, logger.warnings())
    page.command = logger.command
    page.write(report)
