"""From the outcome of a calibration to its verdict, the calibrated model and the report."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import asdict

from .._base import warn
from .._calibration import Criteria, Outcome, Verdict, judge, pooled_efficiency
from .._files import write_params, write_table
from .._simulators import Inputs, JobFile, job_values
from .logger import Logger
from .plan import Accepting


class ResultFiles(NamedTuple):
    """The files to write. `model` gets the suffix .inp for SWMM, and is a folder for templates."""

    report: Path
    table: Path
    model: Path | None = None
    refined: Path | None = None
    proposals: Path | None = None
    draws: Path | None = None


def write_best(outcome: Outcome, job: JobFile | None, results: ResultFiles) -> list[Path]:
    """The parameters, and the model with them. One that cannot be written costs no report."""
    space, params = outcome.estimate.space, outcome.estimate.params
    write_params(results.table, ["best"], space.names, params[None], space.levels)
    if not (job and results.model and (target := job.job.model_target(results.model))):
        return [results.table]
    try:
        inputs = Inputs(job_values(job, space.named(params)))
        return [results.table, *job.job.write_model(inputs, target)]
    except (OSError, ValueError) as error:
        warn(f"The calibrated model was not written. {error}")
        return [results.table]


def write_intervals(outcome: Outcome, path: Path) -> Path:
    found = outcome.estimate
    columns = found.space.names, found.before, found.params, found.std, *found.intervals.T
    write_table(
        path, ["name", "before", "best", "std", "lower", "upper"], zip(*columns, strict=True)
    )
    return path


def report(
    outcome: Outcome,
    job: JobFile | None,
    accept: Accepting,
    path: Path,
    logger: Logger,
    *,
    title: str,
    stated: Sequence[Sequence[str]],
) -> str:
    """Writes the report, and returns what the terminal shows of it. `stated` are the settings."""
    from .._reports import calibration_report

    estimate, continuity = outcome.estimate, {k: x for k, (_, x) in outcome.continuity.items()}
    verdict = judge(
        outcome.runs,
        estimate,
        outcome.events,
        outcome.records,
        Criteria(**asdict(accept)),
        continuity,
    )
    cautions = logger.warnings()
    for fault in verdict.faults:
        warn(fault)
    changes = job.job.changes(job_values(job, estimate.space.named(estimate.params))) if job else []
    page = calibration_report(outcome, verdict, title, cautions, changes, logger.command)
    page.heading("Settings")
    page.table(["Option", "Value"], stated, words=2)
    page.write(path)
    return _summary(outcome, verdict)


def _summary(outcome: Outcome, verdict: Verdict) -> str:
    lines = [verdict.headline, *(f"- {reason}" for reason in verdict.reasons), ""]
    lines.append(outcome.calibration.summary() if outcome.calibration else outcome.estimate.table())
    lines += [outcome.posterior.summary()] if outcome.posterior else []
    whose = "The simulator's" if outcome.events.after[0].simulated else "The emulator's"
    lines += ["", outcome.method, f"{whose} NSE:"]
    pairs = dict(
        zip(map(id, outcome.records.after), zip(*outcome.records, strict=True), strict=True)
    )
    pairs |= dict(
        zip(map(id, outcome.events.after), zip(*outcome.events, strict=True), strict=True)
    )
    for old, new in pairs.values():
        both = (pooled_efficiency([fit], with_held_back=True) for fit in (old, new))
        scores = zip(outcome.runs.output_names, *both, strict=True)
        words = [f"{name} {a:.4f} before, {b:.4f} after" for name, a, b in scores if np.isfinite(b)]
        lines.append(f"  {new.name}{' (held back)' * new.held_back}: {'; '.join(words) or 'none'}")
    return "\n".join(lines)
